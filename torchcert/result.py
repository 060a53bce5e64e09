"""What every layer returns."""

import ast
import dataclasses
from dataclasses import dataclass
from typing import Any, TypeVar

from torch import Tensor
from torch.utils import _pytree as pytree

from .status import Status

__all__ = ["History", "Result"]

_T = TypeVar("_T", bound=type)


def _register(cls: _T) -> _T:
    """Make a dataclass a pytree of its fields; those that are `None` or named in `_static` are no leaves."""

    static_names = getattr(cls, "_static", ())

    def split(node: Any) -> tuple[list[tuple[Any, Any]], tuple]:
        fields = vars(node).items()
        children = {k: v for k, v in fields if v is not None and k not in static_names}
        static = tuple((k, v) for k, v in fields if k not in children)
        return [(pytree.GetAttrKey(k), v) for k, v in children.items()], (tuple(children), static)

    def flatten(node: Any) -> tuple[list[Any], tuple]:
        children, context = split(node)
        return [child for _, child in children], context

    pytree.register_pytree_node(
        cls,
        flatten,
        lambda children, context: cls(**dict(zip(context[0], children)), **dict(context[1])),
        flatten_with_keys_fn=split,
        serialized_type_name=f"torchcert.{cls.__name__}",
        to_dumpable_context=repr,
        from_dumpable_context=ast.literal_eval,
    )
    return cls


@_register
@dataclass(frozen=True, eq=False)
class History:
    """The certified bounds at each check of a solve, along the last dimension; see `history=True`."""

    iterations: Tensor
    lower: Tensor
    upper: Tensor

    @property
    def gap(self) -> Tensor:
        """`upper - lower`."""
        return self.upper - self.lower


@_register
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """A solve's certificate, with one entry per instance in every field.

    - `value`: the objective, differentiable, in the working dtype.
    - `lower`, `upper`, `gap`: float64, with `lower <= true optimum <= upper` and `gap = upper - lower`.
    - `tol`, `converged`: the tolerance that applied, and `gap <= tol`.
    - `status`: a `Status` code.
    - `iterations`: the steps that this instance took.
    - `distance`: a bound on the distance to the exact solution, in the norm that the layer documents;
      `inf` without strong convexity.
    - `history`: a `History` if the layer has `history=True`, else `None`.
    """

    value: Tensor
    lower: Tensor
    upper: Tensor
    gap: Tensor
    tol: Tensor
    converged: Tensor
    status: Tensor
    iterations: Tensor
    distance: Tensor
    history: History | None = None

    def __repr__(self) -> str:
        common = {field.name for field in dataclasses.fields(Result)}
        shapes = [
            f"{name}: {tuple(field.shape)}"
            for name, field in vars(self).items()
            if name not in common and isinstance(field, Tensor)
        ]
        try:
            summary = self._summary()
        except RuntimeError:  # traced and vmapped tensors have no values to read
            summary = []
        return f"{type(self).__name__}({', '.join(summary + shapes)})"

    def _summary(self) -> list[str]:
        if self.status.dim() == 0:
            numbers = f"value={self.value.item():.6g}, gap={self.gap.item():.2e}"
            return [Status(int(self.status)).name, numbers, f"iterations={int(self.iterations)}"]
        counts = [f"{n} {code.name}" for code in Status if (n := int((self.status == code).sum()))]
        worst = f"worst gap={self.gap.max().item():.2e}, most iterations={int(self.iterations.max())}"
        return [f"batch={tuple(self.status.shape)}", *counts, worst]
