"""What differs between releases of torch in `torch.compile` and `torch.export`."""

from typing import Any

import torch

_TAG = getattr(torch.Tag, "cudagraph_unsafe", None)

UNCAPTURED: dict[str, Any] = {} if _TAG is None else {"tags": (_TAG,)}
"""The options of a custom op that waits for the host, so that CUDA graphs are cut around it."""

is_exporting = getattr(torch.compiler, "is_exporting", lambda: False)


def refuse_capture(layer: str) -> None:
    """A captured solve would replay the steps that its first input took."""
    if torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing():
        remedy = "under torch.compile, which leaves it out," if UNCAPTURED else "with torch 2.8 or later,"
        raise RuntimeError(
            f"{layer} decides on the host when to stop, so a CUDA graph cannot capture it. Use "
            f'mode="reduce-overhead" {remedy} or call the layer outside the graph.'
        )
