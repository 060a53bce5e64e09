"""What `EntropicOT` returns, and what it computes from its plan or its potentials when that is read."""

import numbers
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..._core.conversion import as_tensor, is_shape_only
from ..._core.numerics import ratio
from ..._core.tape import is_plain_call
from ..._ops.tracing import CAN_TRACE, untraced
from ...result import Result, _register
from .._coupling import Coupling
from .exact import exact, exact_rows
from .maps import map_points
from .plans import FactoredForm, PlanForm, form_of

_STORED = "_stored_"


@_register
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TransportResult(Result):
    """The :class:`Result` of :class:`EntropicOT`. Its `distance` bounds the L1 norm of the plan's error.

    Attributes:
        plan: A feasible plan, `(..., n, m)`. It is a sparse tensor for a :class:`SparseCost`. For a streamed
            cost it is `None`, and :meth:`apply`, :meth:`sample` and :attr:`sparse_plan` stand in.
        f: The rows' potential, or dual variable, in the cost's units, `(..., n)`.
        g: The columns' potential, `(..., m)`.
        transport_cost: `<cost, plan>`, which is the objective without the entropy.

    Example:
        >>> import torch, torchcert as tc
        >>> x, y = torch.tensor([[0.0], [1.0]]), torch.tensor([[3.0], [2.0]])
        >>> result = tc.EntropicOT(0.05)(tc.PointCloud(x, y))
        >>> result.barycentric_map().round()
        tensor([[2.],
                [3.]])
    """

    __module__ = "torchcert.layers.transport"  # as pickles name it

    plan: Tensor | None
    f: Tensor
    g: Tensor
    transport_cost: Tensor
    _coupling: Coupling = field(repr=False)

    def _stored(self) -> dict[str, Any]:
        return {name.removeprefix(_STORED): own for name, own in vars(self).items()}

    def __getstate__(self) -> dict[str, Any]:
        return self._stored()

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, own in state.items():
            object.__setattr__(self, name, own)

    @property
    def _factors(self) -> Coupling:
        if self._coupling is None:
            raise ValueError(
                "This result was trimmed with keep=; solve without it to use the plan's factors."
            )
        return self._coupling

    @property
    def _form(self) -> PlanForm:
        return form_of(getattr(self, _STORED + "plan"), self._factors, self.value.dtype)

    @property
    def _shape(self) -> tuple[int, int]:
        return self._factors.height, self._factors.b.shape[-1]

    @property
    def _start(self) -> Tensor:
        """For a later call."""
        return self._factors.g

    @property
    def sparse_plan(self) -> Tensor:
        """An exact problem's vertex, as a sparse COO tensor with fewer than `n + m` entries an instance.

        For a `SparseCost` it is `plan`.
        """
        return self._form.sparse()

    @property
    def log_plan(self) -> Tensor:
        """The plan's logarithm, from the potentials, so it is finite where `plan` underflows. It is dense."""
        if self._factors.unregularised and (matrix := self._form.dense()) is not None:
            return matrix.log()
        coupling = self._coupling if self._coupling.refinement is None else exact(self._coupling).coupling
        return coupling.log_plan().to(self.value.dtype)

    def apply(self, matrix: Any, transpose: bool = False) -> Tensor:
        """Multiply a matrix by the plan, even if the plan is not stored.

        Args:
            matrix: `(..., m, k)` or `(m,)`. The result is `plan @ matrix`.
            transpose: With `True`, `matrix` is `(..., n, k)` or `(n,)`, and the result is `plan.mT @ matrix`.
        """
        matrix = as_tensor("matrix", matrix, self.value.device)
        length = self._shape[not transpose]
        if matrix.dim() == 1:
            return self.apply(matrix[:, None], transpose)[..., 0]
        if matrix.dim() == 0 or matrix.shape[-2] != length:
            raise ValueError(f"matrix must have shape (..., {length}, k), not {tuple(matrix.shape)}.")
        return self._apply(matrix, transpose)

    @torch.no_grad()
    def sample(self, k: int, generator: torch.Generator | None = None) -> tuple[Tensor, Tensor]:
        """Draw independent pairs in proportion to the plan, even if the plan is not stored.

        Args:
            k: The number of pairs for each instance.
            generator: A `torch.Generator`. The default is torch's own.

        Returns:
            The rows and the columns, each `(..., k)`. An instance that moves nothing, or has no solution,
            gives -1.
        """
        if isinstance(k, bool) or not isinstance(k, numbers.Integral) or k < 0:
            raise ValueError(f"k must be an integer of at least 0, not {k!r}.")
        device = self.value.device if generator is None else generator.device
        draws = torch.rand(
            2, *self.status.shape, int(k), dtype=torch.float64, generator=generator, device=device
        )
        return self._sample(draws.to(self.value.device))

    def map_points(self, new_x: Any) -> Tensor:
        """Return where the plan would send points that the solve has not seen.

        This is the entropic map, or its limit at `reg=0`. At the cloud's own points, an entropic result gives
        :meth:`barycentric_map`.

        Args:
            new_x: Points, `(..., k, d)`.
        """
        coupling = self._factors if self._factors.refinement is None else exact(self._coupling).coupling
        return map_points(coupling, as_tensor("new_x", new_x, self.value.device)).to(self.value.dtype)

    def barycentric_map(self, points: Any = None) -> Tensor:
        """Return where each row's mass goes on average, `(..., n, d)`. A row without mass gets 0.

        Args:
            points: The columns' positions, `(..., m, d)`. The default is the cost's own.
        """
        m, given = self._shape[1], self._points() if points is None else points
        if given is None:
            raise ValueError("A cost matrix has no points of its own; pass points of shape (..., m, d).")
        points = as_tensor("points", given, self.value.device).to(self.value.dtype)
        if points.dim() < 2 or points.shape[-2] != m:
            raise ValueError(f"points must have shape (..., {m}, d), not {tuple(points.shape)}.")
        return self._map(points)

    def _points(self) -> Tensor | None:
        return self._factors.points

    def _apply(self, matrix: Tensor, transpose: bool) -> Tensor:
        return self._form.apply(matrix, transpose)

    def _sample(self, draws: Tensor) -> tuple[Tensor, Tensor]:
        return self._form.sample(draws)

    def _plan(self) -> Tensor | None:
        """One that is kept as a list of entries becomes a tensor when it is read."""
        return getattr(self, _STORED + "plan") if self._coupling.listed is None else self._form.offered()

    def _potential(self, name: str) -> Tensor:
        """The field holds the certified one, which a read refines."""
        certified = getattr(self, _STORED + name)
        if self._coupling.refinement is None:
            return certified
        return getattr(exact(self._coupling).coupling, name).reshape(certified.shape).to(certified.dtype)

    def _map(self, points: Tensor) -> Tensor:
        if self._coupling.refinement is None:
            return self._mean_over_plan(points)
        coupling, has_digits = exact_rows(self._coupling)
        means = coupling.mean_destinations(points).to(points.dtype)
        if isinstance(self._form, FactoredForm) or (
            is_plain_call() and not is_shape_only(has_digits) and bool(has_digits.all())
        ):
            return means
        return torch.where(has_digits[..., None, None], means, self._mean_over_plan(points))

    def _mean_over_plan(self, points: Tensor) -> Tensor:
        points = torch.where((self._coupling.b > 0)[..., None] | points.isfinite(), points, 0.0)
        moved = self.apply(torch.cat([points, torch.ones_like(points[..., :1])], -1))
        return ratio(moved[..., :-1], moved[..., -1:])


class _OnDemand:
    """A field that a read completes.

    What it stores has another name, or some releases of `torch.compile` would hand that out as it is.
    """

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, result: TransportResult | None, owner: type | None = None) -> Any:
        return self if result is None else _read(result, self.name)

    def __set__(self, result: TransportResult, stored: Tensor | None) -> None:
        object.__setattr__(result, _STORED + self.name, stored)


def _complete(result: TransportResult, name: str) -> Tensor | None:
    stored = getattr(result, _STORED + name)
    if result._coupling is None or (name == "plan" and stored is not None):
        return stored
    return result._plan() if name == "plan" else result._potential(name)


_read = _complete if CAN_TRACE else untraced(_complete)
TransportResult.plan, TransportResult.f, TransportResult.g = map(_OnDemand, ("plan", "f", "g"))  # type: ignore[assignment, misc]
