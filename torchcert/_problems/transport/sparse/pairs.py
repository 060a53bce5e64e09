"""The upper bound on a sparse cost, and the proof that no plan exists."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...._core.batch import expand, take
from ...._core.numerics import INF, ratio, roundoff, safe_log
from ...._costs.base import FLOOR
from ...._costs.listed import ListedCost, ListedGibbs
from ....status import Status
from ..bounds.explicit import PlanSums, change_allowance, evaluate_sums
from ..bounds.kernel import ScaledPlan
from ..bounds.records import Primal
from ..masks.blocks import Blocks
from ..masks.routing import route_blocks
from ..records import Factors
from ..refinement.replies import fits_in_memory
from ..variants import Partial, Relaxed
from ..variants.base import Instances, Pairs
from ..variants.fixed_mass import FixedMass
from ..variants.pairs import stranding_verdict

if TYPE_CHECKING:
    from .network import Network


class _Feasible(NamedTuple):
    flow: Tensor
    changed: Tensor
    """How far an exactly feasible plan can be from it."""
    stranded: Tensor
    """A share of the mass that no plan can move."""


@dataclass(frozen=True)
class ListedPairs(Pairs):
    given_b: Tensor
    """`b` before any rescaling, which the proof redoes exactly."""
    may_route: bool = True
    """Whether a small problem without a proof gets the treatment of a stored one."""

    def primal(self, problem: Instances, plan: ScaledPlan) -> Primal:
        kernel, gibbs = plan.kernel, plan.kernel.gibbs
        assert isinstance(gibbs, ListedGibbs)
        flow = gibbs.plan(plan.row_sums) * (gibbs.shares > 2 * math.exp(FLOOR[torch.float64]))
        primal = self.bound(problem, flow, kernel.g, may_repair=True)
        rest = torch.zeros_like(kernel.f), torch.zeros_like(kernel.g)
        return primal._replace(
            factors=Factors(kernel.f, kernel.g, torch.ones_like(kernel.g), *rest, plan.row_sums)
        )

    def bound(self, problem: Instances, flow: Tensor, g: Tensor, *, may_repair: bool) -> Primal:
        """From a plan on the entries. The potential `g` serves to show that there is no feasible one."""
        cost, constraints = _listed(problem), problem.constraints
        a, b = constraints.rows.weights, constraints.columns.weights
        live = cost.between(a > 0, b > 0) & cost.allowed()
        flow = torch.where(live, flow, 0.0)
        if isinstance(constraints, Relaxed):
            return _evaluate(problem, flow)
        if not isinstance(constraints, FixedMass):
            sums = cost.row_sums(flow)
            primal = _evaluate(problem, flow * cost.at_rows(ratio(a, sums)))
            is_stranded = ((a > 0) & (cost.row_sums(live.double()) == 0)).any(-1)
            upper = primal.upper + constraints.infeasibility_cost(problem, sums, b)
            return primal._replace(upper=upper, verdict=Status.INFEASIBLE * is_stranded)
        with torch.no_grad():
            sums, stranded = cost.column_sums(flow), torch.zeros_like(problem.reg)
            if may_repair or not bool(
                (
                    constraints.misplaced(cost.row_sums(flow), sums)
                    <= roundoff(constraints.terms) * constraints.moved
                ).all()
            ):
                stranded = torch.maximum(
                    _stranded(problem, live, g), _stranded(problem, live, -ratio(sums, b))
                )
            parts = [
                take(self, own)._feasible(*take((problem, flow, live, stranded), own), may_repair)
                for own in (slice(k, k + 1) for k in range(len(flow)))
            ]
            found = _Feasible(*map(torch.cat, zip(*parts)))
            paid = (cost.values.abs() * (found.flow > 0)).amax(-1)
            repair = change_allowance(problem, found.changed, torch.maximum(problem.largest_cost, paid))
            repair = repair.masked_fill(found.changed == 0, 0.0)
        primal = _evaluate(problem, found.flow + (flow - flow.detach()))
        return primal._replace(
            upper=primal.upper + repair,
            allowance=primal.allowance + repair,
            verdict=stranding_verdict(found.stranded, max(cost.shape)),
        )

    def _feasible(
        self, problem: Instances, flow: Tensor, live: Tensor, stranded: Tensor, may_repair: bool
    ) -> _Feasible:
        """Of one instance."""
        from .network import prove, repaired

        if float(stranded) > 0:
            return _Feasible(flow, stranded + INF, stranded)
        cost, places = _listed(problem), live[0].nonzero()[:, 0]
        network, own = self._network(problem, places, flow)
        is_ordinary = np.ones(len(own), bool)
        is_ordinary[: len(places)] = _host((cost.values <= problem.high)[0, places])
        with np.errstate(all="ignore"):
            own = repaired(network, own, is_ordinary) if may_repair else own
            changed, is_rounded = prove(network, own, is_ordinary)
        flow = torch.zeros_like(flow).index_copy_(
            1, places, torch.from_numpy(own[None, : len(places)]).to(flow.device)
        )
        if (changed == INF or not is_rounded) and self.may_route and fits_in_memory(math.prod(cost.shape)):
            return self._routed(problem, flow, live)
        return _Feasible(flow, stranded + (changed if is_rounded else INF), stranded)

    def _network(self, problem: Instances, places: Tensor, flow: Tensor) -> tuple["Network", np.ndarray]:
        """With the plan on its arcs, of which the entries at `places` come first."""
        from .network import Network

        cost, constraints = _listed(problem), problem.constraints
        (n, m), a, b = cost.shape, constraints.rows.weights, self.given_b
        rows, columns, own = (_host(field[0, places]) for field in (cost.rows, cost.columns, flow))
        weight = _host(torch.cat([a, b], 1)[0])
        if not isinstance(constraints, Partial):
            blocks = constraints.split() or Blocks.whole(a, b)
            return Network(n, rows, n + columns, weight, _host(torch.cat(list(blocks), 1)[0])), own
        room = (weight - _host(torch.cat([cost.row_sums(flow), cost.column_sums(flow)], 1)[0])).clip(min=0.0)
        points = np.flatnonzero(weight)
        tails = np.concatenate([rows + 1, np.where(points < n, points + 1, 0)])
        heads = np.concatenate([n + 1 + columns, np.where(points < n, n + m + 1, points + 1)])
        network = Network(
            n + 1, tails, heads, np.pad(weight, 1), np.zeros(n + m + 2, np.int64), float(constraints.moved)
        )
        return network, np.concatenate([own, room[points]])

    def _routed(self, problem: Instances, flow: Tensor, live: Tensor) -> _Feasible:
        """As a stored cost is, in exact arithmetic."""
        cost, constraints = _listed(problem), problem.constraints
        a, b = constraints.rows.weights, constraints.columns.weights
        flow = flow * cost.at_rows(ratio(a, cost.row_sums(flow)).clamp(max=1.0))
        flow = flow * cost.at_columns(ratio(b, cost.column_sums(flow)).clamp(max=1.0))
        flow = flow * ratio(constraints.moved, flow.sum(-1)).clamp(max=1.0)
        tiers = torch.cat(
            [cost.spread(own.double()) > 0 for own in (flow > 0, live & (cost.values <= problem.high), live)]
        )
        given = cost.spread(flow), tiers[None], a, self.given_b, *(constraints.split() or Blocks.whole(a, b))
        total = float(constraints.moved) if isinstance(constraints, Partial) else None
        routed, share = route_blocks(*(_host(own[0]) for own in given), total=total)  # type: ignore[arg-type, misc]
        flow, stranded = (
            cost.picked(torch.from_numpy(routed[None]).to(flow.device)),
            flow.new_full((1,), share),
        )
        return _Feasible(flow, stranded.masked_fill(stranded > 0, INF), stranded)


def _evaluate(problem: Instances, flow: Tensor) -> Primal:
    cost, whole = _listed(problem), flow
    if 4 * len(used := (flow != 0).any(0).nonzero()[:, 0]) < flow.shape[1]:  # as at a vertex
        cost, flow = (
            replace(
                cost, rows=cost.rows[:, used], columns=cost.columns[:, used], values=cost.values[:, used]
            ),
            flow[:, used],
        )
    terms = [flow * torch.where(flow > 0, cost.values, 0.0), flow * safe_log(flow)]
    totals = [cost.row_sums(part).sum(-1) for own in terms for part in (own, own.detach().abs())]
    sums = PlanSums(cost.row_sums(flow), cost.column_sums(flow), torch.stack(totals))
    return evaluate_sums(problem, sums)._replace(flow=whole)


def _stranded(problem: Instances, live: Tensor, order: Tensor) -> Tensor:
    """Hall's condition on the first columns in this order: the rows that reach no others have to fit in."""
    cost, constraints = _listed(problem), problem.constraints
    a, b = constraints.rows.weights, constraints.columns.weights
    places = order.nan_to_num().argsort(-1)
    ranks = torch.empty_like(places).scatter_(
        1, places, expand(torch.arange(1, 1 + b.shape[1], device=b.device)[None], len(b))
    )
    furthest = -cost.row_least(torch.where(live, -cost.at_columns(ranks), 0), 0)
    excess = (
        torch.nn.functional.pad(-b.gather(1, places), (1, 0)).scatter_add(1, furthest, a).cumsum(-1).amax(-1)
    )
    lacking = (
        excess - (a.sum(-1) - constraints.moved) - 4 * roundoff(constraints.terms) * (a.sum(-1) + b.sum(-1))
    )
    return lacking.relu() / constraints.moved


def _listed(problem: Instances) -> ListedCost:
    assert isinstance(problem.cost, ListedCost)
    return problem.cost


def _host(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()
