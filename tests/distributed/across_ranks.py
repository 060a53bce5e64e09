"""One problem on three gloo processes, and on two of them. Each checks its rows against a single solve.

`python -m tests.distributed.across_ranks FOLDER RANK` is one of the three. It ends at the first case that
fails.
"""

import collections
import datetime
import itertools
import math
import pickle
import sys
import traceback
import warnings
from contextlib import ExitStack
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.fsdp import fully_shard

import torchcert as tc
from torchcert.layers._transport.ranks import reading as ranks

from ..helpers import close

N, M = 23, 9
SPLITS = [(9, 1, 13), (0, 15, 8), (12, 11), (23, 0)]
VARIANTS = {
    "balanced": {},
    "columns relaxed": {"unbalanced": (math.inf, 0.5)},
    "rows relaxed": {"unbalanced": (0.5, math.inf)},
    "unbalanced": {"unbalanced": 0.5},
    "partial": {"mass": 0.6},
}
PAIR = []


class Part:
    """This rank's place in a split. A pair leaves out rank 0, so that its ranks are not global ones."""

    def __init__(self, counts):
        self.group = dist.group.WORLD if len(counts) == 3 else PAIR[0]
        self.rank, self.size = dist.get_rank(self.group), len(counts)
        self.rows = slice(sum(counts[: self.rank]), sum(counts[: self.rank + 1]))

    def total(self, tensor):
        dist.all_reduce(tensor := tensor.contiguous().clone(), group=self.group)
        return tensor


def clusters(dims=2, batch=(2,)):
    """Points around three centres, and uneven weights."""
    centres = torch.randn(3, dims, dtype=torch.float64) / dims**0.5
    x, y = (centres[torch.arange(k) % 3] + 0.3 * torch.randn(*batch, k, dims) / dims**0.5 for k in (N, M))
    return x, y, *(torch.randn(k, dtype=torch.float64).softmax(-1) for k in (N, M))


def padding_is_marked_by_masks(part):
    x, y, _, _ = clusters()
    rows, columns, layer = torch.rand(2, N) < 0.7, torch.arange(M) > 1, tc.EntropicOT(1.0)
    whole = layer(tc.PointCloud(x, y), row_mask=rows, col_mask=columns, reg=0.1)
    own = layer(
        tc.PointCloud(x[:, part.rows], y),
        row_mask=rows[:, part.rows],
        col_mask=columns,
        reg=0.1,
        group=part.group,
    )
    close(own.plan, whole.plan[:, part.rows], 1e-4), close(own.value, whole.value, 1e-5)


def f_is_not_sharded_on_its_own(part):
    def model():
        torch.manual_seed(0)
        return tc.ConvexLayer(Distance(), tc.Box(0, 1, 3))

    mesh, target = DeviceMesh.from_group(part.group, "cpu"), torch.rand(2, 3) + part.rank
    inner, closed, outer = model(), fully_shard(Distance(), mesh=mesh), fully_shard(model(), mesh=mesh)
    fully_shard(inner.f, mesh=mesh)
    for layer in inner, tc.ConvexLayer(lambda x, c: closed(x, c), tc.Box(0, 1, 3)):
        with pytest.raises(TypeError, match="Shard the ConvexLayer, or a module around it"):
            layer(target)
    if not hasattr(torch.cpu.Stream, "record_event"):  # torch 2.6 cannot run FSDP on the CPU
        return
    plain = model()
    for layer in outer, plain:
        layer(target).value.sum().backward()
    close(outer.f.mix.weight.grad.full_tensor(), part.total(plain.f.mix.weight.grad) / part.size, 1e-5)


class Distance(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.mix = torch.nn.Linear(3, 3)

    def forward(self, x, target):
        return (self.mix(x) - target).square().sum(-1) + x.square().sum(-1)


def near(found, wanted, share):
    assert found.shape == wanted.shape and found.isfinite().all()
    assert (found - wanted).norm() <= share * wanted.norm() + 1e-9, (found - wanted).norm() / wanted.norm()


def agrees(part, own, whole):
    assert own.converged.all() and (own.lower <= whole.upper).all() and (whole.lower <= own.upper).all()
    for bound in (own.lower, own.upper, own.iterations):
        dist.broadcast(first := bound.clone(), dist.get_global_rank(part.group, 0), part.group)
        assert torch.equal(first, bound)


def solution_and_gradients(part, variant, kind, padded=False):
    x, y, a, b = clusters(8 if kind == "wide" else 2)
    if padded:
        a, b = a * (torch.arange(N) % 5 > 0), b * (torch.arange(M) != 2)
        a, b = a / a.sum(), b / b.sum()
    on_plan, on_f, on_g = (torch.randn(shape, dtype=torch.float64) for shape in ((N, M), (N,), (M,)))

    # With an explicit tol, one empty point's potential has no slope in another's weight.
    on_f, on_g = on_f * (a > 0), on_g * (b > 0)

    def solve(rows, share, **group):
        given = x[:, rows], y, a[rows], b, torch.tensor(0.1, dtype=torch.float64)
        own_x, own_y, own_a, own_b, reg = leaves = [own.clone().requires_grad_() for own in given]
        cost = tc.PointCloud(own_x, own_y, "euclidean" if kind == "wide" else "sqeuclidean", kind != "cloud")
        cost = (own_x[:, :, None] - own_y[:, None]).square().sum(-1) if kind == "matrix" else cost
        layer = tc.EntropicOT(reg, tol=None if group else 1e-9, **VARIANTS[variant])
        result = layer(cost, own_a, own_b, **group)
        plan = result.apply(torch.eye(M, dtype=torch.float64))
        common = result.value.sum() + result.transport_cost.sum() + (result.g * on_g).sum() / M
        loss = (plan * on_plan[rows]).sum() + (result.f * on_f[rows]).sum() / N + share * common
        return result, plan, torch.autograd.grad(loss, leaves)

    (whole, plan, wanted), rows = solve(slice(None), 1.0), part.rows
    own, own_plan, found = solve(rows, 1 / part.size, group=part.group)
    agrees(part, own, whole)
    assert (own.plan is None) == (whole.plan is None)
    near(own_plan, plan[:, rows], 1e-2)
    near(own.f, whole.f[:, rows], 1e-2)
    near(own.barycentric_map(y), whole.barycentric_map(y)[:, rows], 1e-2)
    if variant == "balanced":
        close(own_plan.sum(-1), a[rows].expand(2, -1), 1e-12)
        close(part.total(own_plan.detach().sum(-2)), b.expand(2, -1), 1e-12)
    near(found[0], wanted[0][:, rows], 1e-2)
    near(found[2], wanted[2][rows], 1e-2)
    for k in (1, 3, 4):
        near(part.total(found[k]), wanted[k], 1e-2)


def prototypes_in_float32(part):
    x, y, *_ = clusters(16, ())
    scores = torch.nn.functional.normalize(x, dim=-1) @ torch.nn.functional.normalize(y, dim=-1).T
    whole, own = (cost.clone().requires_grad_() for cost in (-scores, -scores[part.rows].float()))
    exact, result = tc.EntropicOT(0.05, tol=1e-11)(whole), tc.EntropicOT(0.05)(own, group=part.group)
    assert result.plan.dtype == result.value.dtype == torch.float32 and result.converged
    for plan in (exact.plan, result.plan):
        plan.square().sum().backward()
    near(result.plan.double(), exact.plan[part.rows], 1e-3)
    near(result.log_plan.double(), exact.log_plan[part.rows], 1e-3)
    near(own.grad.double(), whole.grad[part.rows], 1e-2)
    again = tc.EntropicOT(0.05)(own, init=pickle.loads(pickle.dumps(result.detach())), group=part.group)
    assert again.converged and again.iterations < result.iterations
    with torch.inference_mode():
        assert torch.equal(tc.EntropicOT(0.05)(own, group=part.group).plan, result.plan)


def masks_and_vertices(part, reg, mask):
    x, y, a, b = clusters()
    cost, weights = torch.cdist(x, y), torch.randn(N, M, dtype=torch.float64)
    cost[:, 20, :3] = mask
    whole, own = (given.clone().requires_grad_() for given in (cost, cost[:, part.rows]))
    exact, result = (
        tc.EntropicOT(reg)(whole, a, b),
        tc.EntropicOT(reg)(own, a[part.rows], b, group=part.group),
    )
    agrees(part, result, exact)
    ((exact.plan * weights).sum() + part.size * exact.value.sum()).backward()
    ((result.plan * weights[part.rows]).sum() + result.value.sum()).backward()
    close(result.plan, exact.plan[:, part.rows], 1e-9)
    close(own.grad, whole.grad[:, part.rows], 1e-9)


def padding_may_hold_anything(part):
    x, y, a, b = clusters()
    a[[0, 10]], x[:, 0], x[:, 10] = 0.0, math.nan, 1e12
    a = a / a.sum()
    for make in (lambda own: torch.cdist(own, y), lambda own: tc.PointCloud(own, y, "euclidean", True)):
        layer = tc.EntropicOT(0.1)
        own = layer(make(x[:, part.rows]), a[part.rows], b, group=part.group)
        agrees(part, own, layer(torch.cdist(x, y), a, b))
        assert own.apply(y).isfinite().all()


def losses_may_differ(part):
    """One rank reads the value, the next its plan, and the last has no gradient of its own."""
    x, y, *_ = clusters(batch=())
    whole = torch.cdist(x, y).requires_grad_()
    own = whole.detach()[part.rows].requires_grad_(part.rank < 2)
    exact, result = tc.EntropicOT(0.1, tol=1e-10)(whole), tc.EntropicOT(0.1)(own, group=part.group)
    (result.plan.square().sum() if part.rank == 1 else result.value).backward()
    second = part.total(torch.zeros(N).index_fill(0, torch.arange(N)[part.rows], part.rank == 1)) > 0
    (exact.plan[second].square().sum() + (part.size - 1) * exact.value).backward()
    if part.rank < 2:
        near(own.grad, whole.grad[part.rows], 1e-2)


def bad_values_mark_their_instance_everywhere(part, spoiled):
    x, y, a, b = clusters()
    a = a.repeat(2, 1)
    {"point": x, "weight": a}[spoiled][0, 20] = math.nan if spoiled == "point" else -1.0
    for stream in (True, False, None):
        own = x[:, part.rows].clone().requires_grad_()
        cost = (
            torch.cdist(own.detach(), y).requires_grad_()
            if stream is None
            else tc.PointCloud(own, y, stream=stream)
        )
        with pytest.warns(tc.ConvergenceWarning, match="1 of 2"):
            result = tc.EntropicOT(0.1)(cost, a[:, part.rows], b, group=part.group)
        assert result.status.tolist() == [tc.Status.INVALID_INPUT, tc.Status.CONVERGED]
        if stream is None:
            result.plan[1].square().sum().backward()
            assert cost.grad.isfinite().all() and not cost.grad[0].any()
        with pytest.raises(tc.ConvergenceError):
            tc.EntropicOT(0.1, on_fail="raise")(cost, a[:, part.rows], b, group=part.group)


def one_bad_rank_raises_everywhere(part):
    x, y, a, b = clusters(batch=())
    x, a, is_bad = x[part.rows], a[part.rows], part.rank == 1
    cost = torch.cdist(x, y)

    def metric(u, v):
        if is_bad and u.shape[-2] > 1:
            raise KeyError("no such point")
        return torch.cdist(u, v)

    def fails(kind, message, good, bad=None, layer=None, **options):
        layer = layer if is_bad and layer else tc.EntropicOT(0.1)
        with pytest.raises(kind, match=message):
            layer(*(bad if is_bad and bad else good), group=part.group, **options)

    fails(TypeError, "On rank 1: cost must be a tensor", [cost], ["costs"])
    fails(ValueError, "On rank 1: cost must have a row per point", [cost], [cost.sum()])
    fails(ValueError, "On rank 1: a must have shape", [cost, a], [cost, torch.ones(40)])
    fails(ValueError, "On rank 1: init must have shape", [cost], init=torch.zeros(M + is_bad))
    fails(TypeError, "On rank 1: With group=, cost", [cost], [tc.Grid((3, 3)), b, b])
    fails(ValueError, "number of columns is 9 on rank 0 and 8 on rank 1", [cost], [cost[:, 1:]])
    fails(ValueError, "batch's shape", [cost], [cost.expand(2, -1, -1)])
    fails(ValueError, "precision", [cost], [cost.float()])
    fails(ValueError, "but b is", [cost, a, b], [cost, a, b.flip(0)])
    fails(ValueError, "but y is", [tc.PointCloud(x, y)], [tc.PointCloud(x, y + 1e-9)])
    fails(ValueError, "reg is 0.1 on rank 0 and 0.2", [cost], layer=tc.EntropicOT(0.2))
    fails(ValueError, "max_iter is", [cost], layer=tc.EntropicOT(0.1, max_iter=5))
    fails(ValueError, "equal masses", [cost, a, 2 * b])
    fails(ValueError, "no rows on any rank", [cost[:0]])
    if part.total(torch.tensor(is_bad * len(x))) > 1:
        fails(RuntimeError, "On rank 1: KeyError", [tc.PointCloud(x, y, metric, stream=True)])
    with pytest.raises(ValueError, match=r"under torch\.func"):
        torch.vmap(lambda own: tc.EntropicOT(0.1)(own, group=part.group).value)(cost[None])
    for mask in (1.0, math.inf):
        leaf = cost.masked_fill(
            (torch.arange(N)[part.rows, None] == 0) & (torch.arange(M) == 0), mask
        ).requires_grad_()
        loss = tc.EntropicOT(0.1)(leaf, group=part.group).plan.square().sum()
        (slope,) = torch.autograd.grad(loss, leaf, create_graph=True)
        with pytest.raises(NotImplementedError, match="in one process"):
            torch.autograd.grad(slope.square().sum(), leaf)
    with torch.set_grad_enabled(not is_bad):
        fails(ValueError, "Rank 1 has gradients switched off", [cost.requires_grad_()])
    assert tc.EntropicOT(0.1)(cost, group=part.group).converged


def a_step_is_one_all_reduce_of_the_columns(part, variant):
    x, y, *_ = clusters(batch=())

    def collectives(steps):
        layer = tc.EntropicOT(1e-3, tol=0.0, max_iter=steps, on_fail="ignore", **VARIANTS[variant])
        with ExitStack() as stack:
            spies = {
                name: stack.enter_context(mock.patch.object(dist, name, wraps=getattr(dist, name)))
                for name in ("all_reduce", "all_gather", "broadcast")
            }
            assert layer(torch.cdist(x[part.rows], y), group=part.group).iterations == steps
        return collections.Counter(
            call.args[name == "all_gather"].numel()
            for name, spy in spies.items()
            for call in spy.call_args_list
        )

    more = collectives(300) - collectives(100)
    assert 200 <= more.pop(M) <= 210 and max(more) <= 2 and more.total() <= 16, more


def a_small_call_is_three_collectives(part):
    x, y, *_ = clusters(batch=())
    with ExitStack() as stack:
        names = "all_reduce", "all_gather", "broadcast", "all_gather_object"
        spies = [stack.enter_context(mock.patch.object(dist, own, wraps=getattr(dist, own))) for own in names]
        tc.EntropicOT(0.1, tol=1e-4)(torch.cdist(x[part.rows], y), group=part.group)
        assert not spies[-1].called
        before = sum(spy.call_count for spy in spies)
        with mock.patch.object(ranks, "_MOST_GATHERED", 10**4):
            result = tc.EntropicOT(0.1)(torch.cdist(x[part.rows], y), group=part.group)
        assert result.converged and result.log_plan.shape == (len(x[part.rows]), M)
        assert sum(spy.call_count for spy in spies) - before == 3


def ranks_that_end_apart_take_the_first(part):
    """As on unlike processors. Tied costs have many vertices."""
    cost = torch.randint(3, (N, M)).double()
    result = tc.EntropicOT(0)(cost[part.rows], init=part.rank * torch.randn(M), group=part.group)
    agrees(part, result, tc.EntropicOT(0)(cost))
    close(part.total(result.plan.sum(0)), torch.ones(M).double() / M, 1e-12)


def a_streamed_vertex(part, variant):
    x, y, a, b = clusters()
    whole, own = (points.clone().requires_grad_() for points in (x, x[:, part.rows]))
    layer = tc.EntropicOT(0, **VARIANTS[variant])
    exact = layer(tc.PointCloud(whole, y, stream=False), a, b)
    result = layer(tc.PointCloud(own, y, stream=True), a[part.rows], b, group=part.group)
    agrees(part, result, exact)
    close(result.sparse_plan.to_dense(), exact.plan[:, part.rows], 1e-9)
    close(part.total(result.apply(x[:, part.rows], transpose=True).detach()), exact.plan.mT @ x, 1e-9)
    (part.size * exact.value.sum()).backward(), result.value.sum().backward()
    close(own.grad, whole.grad[:, part.rows], 1e-9)


def candidates_are_certified(part, stream):
    x, y, a, b = clusters()
    layer, guess = tc.EntropicOT(0.1), 0.1 * torch.randn(2, M, dtype=torch.float64)
    whole, own = (tc.PointCloud(points, y, stream=stream) for points in (x, x[:, part.rows]))

    def compare(candidate, ours):
        wanted = layer.certify(whole, a, b, candidate=candidate)
        found = layer.certify(own, a[part.rows], b, candidate=ours, group=part.group)
        close(found.lower, wanted.lower, 1e-9), close(found.upper, wanted.upper, 1e-9)
        close(found.apply(y), wanted.apply(y)[:, part.rows], 1e-7)
        return wanted.gap.sum(), found.gap.sum() / part.size

    compare(guess, guess)
    leaves = [guess.clone().requires_grad_() for _ in range(2)]
    wanted, found = map(torch.autograd.grad, compare(*leaves), leaves)
    close(part.total(found[0]), wanted[0], 1e-8)
    solved = layer(own, a[part.rows], b, group=part.group)
    assert (layer.certify(own, a[part.rows], b, candidate=solved, group=part.group).gap < 1e-3).all()
    if not stream:
        plan = torch.rand(2, N, M, dtype=torch.float64) / (N * M)
        leaves = [plan.clone().requires_grad_(), plan[:, part.rows].clone().requires_grad_()]
        wanted, found = map(torch.autograd.grad, compare(*leaves), leaves)
        close(found[0], wanted[0][:, part.rows], 1e-8)


ONE_ROUTE = (f_is_not_sharded_on_its_own, a_step_is_one_all_reduce_of_the_columns, a_streamed_vertex)


def cases():
    for variant, counts in zip(VARIANTS, itertools.cycle(SPLITS)):
        yield a_streamed_vertex, counts, variant
    for counts in SPLITS:
        yield from (
            (case, counts)
            for case in (a_small_call_is_three_collectives, ranks_that_end_apart_take_the_first)
        )
        yield from ((candidates_are_certified, counts, stream) for stream in (False, True))
    kinds = itertools.product(VARIANTS, ("matrix", "cloud", "streamed", "wide"))
    for (variant, kind), counts in zip(kinds, itertools.cycle(SPLITS + SPLITS[:1])):
        yield solution_and_gradients, counts, variant, kind
    for variant, counts in zip(VARIANTS, itertools.cycle(SPLITS)):
        yield solution_and_gradients, counts, variant, "matrix", True
    for counts in SPLITS:
        yield from ((case, counts) for case in (prototypes_in_float32, padding_may_hold_anything))
        yield from ((case, counts) for case in (losses_may_differ, one_bad_rank_raises_everywhere))
        yield from ((masks_and_vertices, counts, *own) for own in ((0.1, math.inf), (0.1, 1e9), (0, 2.0)))
        yield from ((bad_values_mark_their_instance_everywhere, counts, own) for own in ("point", "weight"))
    yield from ((padding_is_marked_by_masks, counts) for counts in SPLITS)
    yield f_is_not_sharded_on_its_own, SPLITS[0]
    for variant in ("balanced", "columns relaxed", "unbalanced"):
        yield a_step_is_one_all_reduce_of_the_columns, SPLITS[1], variant


def main(folder, rank):
    warnings.simplefilter("error", tc.ConvergenceWarning)
    patience = datetime.timedelta(seconds=200)
    dist.init_process_group("gloo", f"file://{folder}/store", patience, world_size=3, rank=rank)
    PAIR.append(dist.new_group([1, 2], patience))
    for seed, (case, counts, *arguments) in enumerate(cases()):
        try:
            if len(counts) == 3 or rank > 0:
                for most in (0,) if case in ONE_ROUTE else (0, ranks._MOST_GATHERED):
                    with mock.patch.object(ranks, "_MOST_GATHERED", most):
                        torch.manual_seed(seed)
                        case(Part(counts), *arguments)
        except BaseException:
            sys.exit(f"{case.__name__}{counts, *arguments} on rank {rank}:\n{traceback.format_exc()}")
        dist.barrier()
    dist.destroy_process_group()


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
