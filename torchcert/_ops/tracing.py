"""What differs between releases of torch in `torch.compile` and `torch.export`."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import torch

_TAG = getattr(torch.Tag, "cudagraph_unsafe", None)

UNCAPTURED: dict[str, Any] = {} if _TAG is None else {"tags": (_TAG,)}
"""The options of a custom op that waits for the host, so that CUDA graphs are cut around it."""

CAN_TRACE = torch.__version__ >= "2.9"
"""Whether the compiler can follow the layers' named tuples."""


def is_exporting() -> bool:
    """`torch.compiler.is_exporting` is also true under `torch.compile` in some releases."""
    return getattr(torch.compiler, "_is_exporting_flag", False)


def untraced(method: Callable[..., Any]) -> Callable[..., Any]:
    """It breaks the graph, and where that is an error, the error says why."""
    eager = torch._disable_dynamo(method)  # unlike the public one, it does not import the compiler

    @functools.wraps(method)
    def call(*arguments: Any, **options: Any) -> Any:
        if not torch.compiler.is_dynamo_compiling():
            return method(*arguments, **options)
        torch._dynamo.comptime.comptime(_break_graph)
        return eager(*arguments, **options)

    return call


def untrace_members(cls: type) -> None:
    """A compiler that cannot follow a layer cannot follow what its result computes when it is read."""
    for name, member in [] if CAN_TRACE else [*vars(cls).items()]:
        if name.startswith("_"):
            continue
        if isinstance(member, property) and member.fget is not None:
            setattr(cls, name, property(untraced(member.fget), member.fset))
        elif inspect.isfunction(member):
            setattr(cls, name, untraced(member))


def _break_graph(context: Any) -> None:
    context.graph_break(
        "torchcert's layers need torch 2.9 for fullgraph=True and strict export, and this is "
        f"{torch.__version__}. Upgrade torch, or use fullgraph=False or strict=False."
    )
