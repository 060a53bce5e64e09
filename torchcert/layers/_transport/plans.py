"""The forms in which a transport result holds its plan, and what it computes from each on demand."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from operator import itemgetter

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from .._coupling import Coupling
from .exact import exact_rows
from .listed import ListedPlan
from .memo import remembered

_BAND_ENTRIES = 2**20


@dataclass
class PlanForm(ABC):
    coupling: Coupling
    dtype: torch.dtype

    @abstractmethod
    def apply(self, matrix: Tensor, transpose: bool) -> Tensor: ...

    @abstractmethod
    def sample(self, draws: Tensor) -> tuple[Tensor, Tensor]:
        """From two uniform numbers a pair, along the first dimension."""

    def offered(self) -> Tensor | None:
        """As the result's `plan`."""
        return self.dense()

    def dense(self) -> Tensor | None:
        """Unless only the potentials give it."""
        return None

    def sparse(self) -> Tensor:
        raise ValueError(
            "Only a vertex or a SparseCost has a sparse_plan. For a vertex, pass reg=0, and leave "
            "finish and adaptive on. Otherwise use plan, apply or sample."
        )


@dataclass
class StoredForm(PlanForm):
    plan: Tensor

    def apply(self, matrix: Tensor, transpose: bool) -> Tensor:
        with torch.autocast(self.plan.device.type, enabled=False):  # the entries are denormal in float16
            return (self.plan.mT if transpose else self.plan) @ matrix.to(self.plan.dtype)

    def sample(self, draws: Tensor) -> tuple[Tensor, Tensor]:
        places, m = _drawn(self.plan.flatten(-2), draws[0]), self.plan.shape[-1]
        return places // m, torch.where(places < 0, -1, places % m)

    def dense(self) -> Tensor:
        return self.plan

    def sparse(self) -> Tensor:
        return self.plan.to_sparse() if self.coupling.unregularised else super().sparse()


@dataclass
class ListedForm(PlanForm):
    certified: ListedPlan

    def apply(self, matrix: Tensor, transpose: bool) -> Tensor:
        return self._with_slopes().apply(matrix.double(), transpose).to(self.dtype)

    def sample(self, draws: Tensor) -> tuple[Tensor, Tensor]:
        plan, places = self.certified, _drawn(self.certified.flow, draws[0])
        rows, columns = (
            own.gather(-1, places.clamp(min=0)).masked_fill(places < 0, -1)
            for own in (plan.rows, plan.columns)
        )
        return rows, columns

    def offered(self) -> Tensor | None:
        return {"dense": self.dense, "sparse": self.sparse, None: lambda: None}[self.certified.layout]()

    def dense(self) -> Tensor:
        return self._once("dense", lambda plan: plan.dense(self.dtype))

    def sparse(self) -> Tensor:
        if self.certified.layout != "sparse" and not self.coupling.unregularised:
            return super().sparse()
        return self._once("sparse", lambda plan: plan.sparse(self.dtype))

    def _once(self, name: str, build: Callable[[ListedPlan], Tensor]) -> Tensor:
        return remembered(
            self.coupling, (name, self.dtype), self.coupling.f, lambda: build(self._with_slopes())
        )

    def _with_slopes(self) -> ListedPlan:
        """A vertex has its own. Those on a sparse cost's entries come from the potentials."""
        coupling, plan = self.coupling, self.certified
        if coupling.entries is None or not (torch.is_grad_enabled() and coupling.f.requires_grad):
            return plan
        formula = (coupling if coupling.refinement is None else exact_rows(coupling).coupling).on_entries()
        return replace(plan, flow=plan.flow + (formula - formula.detach()).nan_to_num(0.0))


class FactoredForm(PlanForm):
    def apply(self, matrix: Tensor, transpose: bool) -> Tensor:
        multiply = Coupling.apply_transposed if transpose else Coupling.apply
        batch = torch.broadcast_shapes(given := self.coupling.reg.shape, matrix.shape[:-2])

        def spanning(own: Coupling) -> Coupling:
            return (
                own
                if batch == given
                else tree_map_only(Tensor, lambda t: t.expand(batch + t.shape[len(given) :]), own)
            )

        return with_exact_slopes(self.coupling, lambda own: multiply(spanning(own), matrix)).to(self.dtype)

    def sample(self, draws: Tensor) -> tuple[Tensor, Tensor]:
        """A row first, and then a column of it. Only the rows that have been drawn are formed."""
        m = self.coupling.b.shape[-1]
        rows = _drawn(self.coupling.apply(self.coupling.b.new_ones(m, 1))[..., 0], draws[0])
        columns, height = torch.full_like(rows, -1), 1 + _BAND_ENTRIES // m
        for index in product(*map(range, rows.shape[:-1])):
            instance = tree_map_only(Tensor, itemgetter(index), self.coupling)
            distinct, ranks = rows[index].unique(return_inverse=True)
            for first in range(0, len(distinct) * bool((distinct >= 0).all()), height):
                sums = instance.band(distinct[first : first + height]).cumsum(-1)
                own = ((ranks >= first) & (ranks < first + height)).nonzero()[:, 0]
                levels = sums / sums[:, -1:] + 2 * torch.arange(len(sums), device=sums.device)[:, None]
                wanted = 2 * (ranks[own] - first) + draws[1][index][own].clamp(max=1 - 1e-9)
                columns[index][own] = torch.searchsorted(levels.flatten(), wanted, right=True) % m
        return rows, columns


def form_of(plan: Tensor | None, coupling: Coupling, dtype: torch.dtype) -> PlanForm:
    if coupling.listed is not None:
        return ListedForm(coupling, dtype, coupling.listed)
    return FactoredForm(coupling, dtype) if plan is None else StoredForm(coupling, dtype, plan)


def with_exact_slopes(coupling: Coupling, product: Callable[[Coupling], Tensor]) -> Tensor:
    """A product of the certified plan, with the derivative that it has at the solution."""
    if coupling.refinement is None or not (torch.is_grad_enabled() and coupling.f.requires_grad):
        return product(coupling)
    with torch.no_grad():
        certified = product(coupling)
    refined = product(exact_rows(coupling).coupling)
    return certified + (refined - refined.detach()).nan_to_num(0.0)


def _drawn(masses: Tensor, draws: Tensor) -> Tensor:
    """Places along the last dimension, or -1 where there is no mass."""
    if masses.shape[-1] == 0:
        return torch.full_like(draws, -1, dtype=torch.int64)
    sums = masses.cumsum(-1, dtype=torch.float64)
    places = torch.searchsorted(sums / sums[..., -1:], draws.contiguous(), right=True)
    return torch.where(sums[..., -1:] > 0, places, -1)
