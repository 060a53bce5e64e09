"""Trust a compiled kernel only once it has solved a small problem on its device."""

from collections.abc import Callable, Hashable
from contextlib import nullcontext
from typing import TypeVar

import torch

from ..._core.report import note_compilation
from .. import retire

_Variant = TypeVar("_Variant", bound=Hashable)
_Found = TypeVar("_Found")

_passed: set[tuple] = set()


def guarded(
    check: Callable[[_Variant, torch.device], bool],
    specialisation: _Variant,
    device: torch.device,
    launch: Callable[[], _Found],
) -> _Found | None:
    """What `launch` finds. After any failure Triton is left alone for good, with one warning."""
    with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
        try:
            if (check, specialisation, device) not in _passed:
                note_compilation("GPU")
                if not check(specialisation, device):
                    raise ArithmeticError("it got a test problem wrong")
                _passed.add((check, specialisation, device))
            return launch()
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # a compiler, a driver or a launcher can raise anything
            retire("triton", f"A Triton kernel of torchcert failed on {device}", error)
    return None
