"""What every layer returns."""

import ast
import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeVar

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from ._ops.tracing import untrace_members
from .status import Status

__all__ = ["History", "Result"]

_T = TypeVar("_T", bound=type)


def _register(cls: _T) -> _T:
    """Make a dataclass a pytree of its fields; those that are `None` or named in `_static` are no leaves.

    It can then also be loaded under `weights_only=True`.
    """
    torch.serialization.add_safe_globals([cls])
    untrace_members(cls)
    static_names = getattr(cls, "_static", ())

    def split(node: Any) -> tuple[list[tuple[Any, Any]], tuple]:
        fields = (node._stored() if isinstance(node, Result) else vars(node)).items()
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
    """The bounds at each check of a solve, which a layer records with `history=True`.

    Attributes:
        iterations: The steps taken up to each check, `(..., checks)`.
        lower: The lower bound there, `(..., checks)`.
        upper: The upper bound there, `(..., checks)`.

    Example:
        >>> import torch, torchcert as tc
        >>> history = tc.EntropicOT(0.01, history=True)(torch.rand(20, 20)).history
        >>> history.gap[-1] < history.gap[0]
        tensor(True)
    """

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
    """What every layer returns: a certificate, with one entry for each instance in every field.

    Each layer's own class of result adds the solution. `result[index]` selects from the batch. A saved result
    loads under `weights_only=True`, once `torchcert` is imported.

    Attributes:
        value: The objective, `(...)`. It is differentiable.
        lower: A proven lower bound on the optimum, in float64.
        upper: A proven upper bound, in float64.
        gap: `upper - lower`.
        tol: The tolerance that applied.
        converged: Whether `gap <= tol`.
        status: A :class:`Status` code, which says why the solve stopped.
        iterations: The steps of `method` that the instance took. A `ConvexLayer`, a `QuadraticProgram` or a
            `CorrelatedEquilibrium` adds its finishing steps.
        finishing_steps: The Newton, pivoting and interior-point steps that it took. It is 0 with
            `finish=False`, and `None` in a result that release 0.2 or an earlier one has stored.
        distance: A bound on the distance to the exact solution, in the norm that each class of result
            names. It is `inf` without strong convexity.
        history: A :class:`History` if the layer has `history=True`, and otherwise `None`.

    Example:
        >>> import torch, torchcert as tc
        >>> batch = tc.ZeroSumGame()(torch.randn(8, 3, 4))
        >>> batch.gap.shape, batch.converged.all()
        (torch.Size([8]), tensor(True))
        >>> batch[0].row.shape
        torch.Size([3])
    """

    _warm_starts: ClassVar[tuple[str, ...]] = ()
    """The fields that stay in float64 whatever the layer's `output_dtype` is."""
    _proofs: ClassVar[tuple[str, ...]] = ()
    """Further bounds, which nothing may round."""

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
    finishing_steps: Tensor | None = None

    def _stored(self) -> dict[str, Any]:
        """The fields as the constructor took them, without what a read computes."""
        return vars(self)

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """Like `Tensor.to`. A dtype applies to `value` and the solution, but never rounds the bounds."""
        like = self.value.new_empty(0).to(*args, **kwargs)
        if not like.is_floating_point():
            raise TypeError(f"A result's dtype must be a floating-point one, not {like.dtype}.")
        options = {name: kwargs[name] for name in ("non_blocking", "copy") if name in kwargs}
        moved = pytree.tree_map_only(Tensor, lambda field: field.to(like.device, **options), self)
        if like.dtype == self.value.dtype:
            return moved
        certificate = {field.name for field in dataclasses.fields(Result)} - {"value"} | {*self._proofs}
        own = {
            k: v
            for k, v in moved._stored().items()
            if k not in certificate and isinstance(v, Tensor) and v.is_floating_point()
        }
        return type(self)(**moved._stored() | {name: field.to(like.dtype) for name, field in own.items()})

    def cpu(self) -> Self:
        """The result on the CPU."""
        return self.to("cpu")

    def detach(self) -> Self:
        """The result without its graph."""
        return pytree.tree_map_only(Tensor, Tensor.detach, self)

    def __getitem__(self, index: Any) -> Self:
        index, rank = index if isinstance(index, tuple) else (index,), self.status.dim()
        self.status[index]  # raises for an index that reaches past the batch
        return pytree.tree_map_only(Tensor, lambda t: t[(*index, *[slice(None)] * (t.dim() - rank))], self)

    def __iter__(self) -> Iterator[Self]:
        if self.status.dim() == 0:
            raise TypeError("A result without a batch cannot be iterated or unpacked; read its fields.")
        return (self[k] for k in range(len(self.status)))

    def __repr__(self) -> str:
        common = {field.name for field in dataclasses.fields(Result)}
        shapes = [
            f"{name}: {tuple(field.shape)}"
            for name, field in self._stored().items()
            if name not in common and isinstance(field, Tensor)
        ]
        try:
            summary = self._summary()
        except RuntimeError:  # traced and vmapped tensors have no values to read
            summary = []
        return f"{type(self).__name__}({', '.join(summary + shapes)})"

    def _summary(self) -> list[str]:
        most = 0 if self.finishing_steps is None else int(self.finishing_steps.max())
        finishing = [f"{'most ' * bool(self.status.dim())}finishing_steps={most}"] * (most > 0)
        if self.status.dim() == 0:
            numbers = f"value={self.value.item():.6g}, gap={self.gap.item():.2e}"
            return [Status(int(self.status)).name, numbers, f"iterations={int(self.iterations)}", *finishing]
        counts = [f"{n} {code.name}" for code in Status if (n := int((self.status == code).sum()))]
        worst = f"worst gap={self.gap.max().item():.2e}, most iterations={int(self.iterations.max())}"
        return [f"batch={tuple(self.status.shape)}", *counts, worst, *finishing]
