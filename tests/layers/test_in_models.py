"""What the user of any layer in a model expects."""

import copy
import math

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint

import torchcert as tc

from ..helpers import WHOLE_GRAPHS, close, normalised, rand, relative
from ..soundness import exact
from ..zoo import ZOO

every_layer = pytest.mark.parametrize("name", ZOO)


@every_layer
@pytest.mark.parametrize("wanted", ["input", torch.float64])
@pytest.mark.slow
def test_output_dtype(name, wanted):
    specimen, data = ZOO[name], (rand(2, 3, 4) + torch.eye(3, 4)).bfloat16().requires_grad_()
    result, usual = specimen.solve(data, output_dtype=wanted), specimen.solve(data)
    solution, dtype = getattr(result, specimen.field), torch.bfloat16 if wanted == "input" else wanted
    assert solution.dtype == result.value.dtype == dtype
    close(solution, getattr(usual, specimen.field).to(dtype))
    assert result.upper.dtype == torch.float64 and torch.equal(result.upper, usual.upper)
    assert torch.autograd.grad(solution.square().sum(), data)[0].isfinite().all()


@pytest.mark.slow
def test_output_dtype_is_checked_and_covers_what_is_read_later():
    with pytest.raises(ValueError, match="output_dtype must be"):
        tc.EntropicOT(0.1, output_dtype=torch.int64)
    result = tc.EntropicOT(0.1, output_dtype=torch.float16)(torch.rand(4, 4))
    assert {own.dtype for own in (result.log_plan, result.f, result.apply(torch.rand(4)))} == {torch.float16}
    payoff = torch.tensor([[0.0, 0.0], [-30.0, -30.0]])
    close(tc.ZeroSumGame(1.0, output_dtype=torch.float16)(payoff).log_row, [0, -30], 0.02)


@pytest.mark.parametrize(
    "name", ["transport", "streamed", "grid", "divergence", "barycentre", "quantal", "tree"]
)
def test_an_option_for_one_call(name):
    specimen, data = ZOO[name], rand(2, 3, 4)
    option, layer, given = (
        "temperature" if name in ("quantal", "tree") else "reg",
        specimen.build(),
        specimen.arrange(data),
    )
    before, other = getattr(layer, option), specimen.build()
    for value in 0.7, rand(2, grad=True), *[0] * (name != "barycentre"):
        setattr(other, option, value)
        result, expected = layer(*given, **{option: value}), other(*given)
        (
            close(result.value, expected.value, 0),
            close(
                layer.certify(*given, candidate=result, **{option: value}).upper,
                other.certify(*given, candidate=result).upper,
                0,
            ),
        )
        assert result.value.requires_grad == torch.is_tensor(value) and getattr(layer, option) == before
    with pytest.raises(ValueError, match=f"{option} must be finite"):
        layer(*given, **{option: -1.0})


def test_masks_make_padding(backend):
    x, y = rand(2, 6, 2), rand(2, 7, 2)
    rows, columns = torch.arange(6) < torch.tensor([[4], [6]]), torch.arange(7) >= torch.tensor([[2], [1]])
    x, y = (
        x.masked_fill(~rows[..., None], math.nan).requires_grad_(),
        y.masked_fill(~columns[..., None], math.inf),
    )
    masks, layer = {"row_mask": rows, "col_mask": columns}, tc.EntropicOT(0.1, backend=backend)
    stored = layer((x.detach()[:, :, None] - y[:, None]).square().sum(-1), **masks)
    streamed, divergence = (
        layer(tc.PointCloud(x, y, stream=True), **masks),
        tc.SinkhornDivergence(0.1, backend=backend),
    )
    weighted = layer(tc.PointCloud(x, y), normalised(rows.double()).masked_fill(~rows, math.nan), **masks)
    for k in range(2):
        own = x[k, rows[k]], y[k, columns[k]]
        for result in stored, streamed, weighted:
            close(result.value[k], layer(tc.PointCloud(*own)).value, 1e-5)
        close(divergence(x, y, **masks).value[k], divergence(*own).value, 1e-5)
    close(stored.plan.sum(-1), normalised(rows.double()))
    assert not torch.autograd.grad(divergence(x, y, **masks).value.sum(), x)[0][~rows].any()


def test_masks_on_images_and_on_everything(backend):
    left, layer = torch.arange(3).expand(2, 3) < 2, tc.EntropicOT(0.1, backend=backend)
    close(
        layer(tc.Grid((2, 3)), row_mask=left, col_mask=~left).value,
        layer(tc.Grid((2, 3)), left / 4, ~left / 2).value,
    )
    cost, nothing = torch.rand(3, 3, requires_grad=True), torch.zeros(3, dtype=torch.bool)
    result = layer(cost, row_mask=nothing, col_mask=nothing)
    assert result.converged and not torch.autograd.grad(result.plan.square().sum(), cost)[0].any()
    with pytest.raises(TypeError, match="row_mask must be boolean"):
        layer(cost, row_mask=torch.zeros(3))


@pytest.mark.slow
def test_logarithms_of_strategies_that_underflow(backend):
    payoff = torch.tensor([[1.0, -1.0, 0.0], [-1.0, 1.0, 0.0], [-30.0, -50.0, math.nan]], requires_grad=True)
    layer, legal = tc.ZeroSumGame(0.1, backend=backend), torch.tensor([True, True, False])
    result = layer(payoff, col_mask=legal)
    close(result.log_row, [math.log(0.5), math.log(0.5), math.log(0.5) - 400], 1e-3)
    assert result.row[2] == 0 and result.log_col[2] == -math.inf
    close(torch.autograd.grad(result.log_row[2], payoff)[0][2], [5.0, 5.0, 0.0], 1e-3)
    nash = layer(payoff, col_mask=legal, temperature=0)
    assert nash.log_row[2] == -math.inf and torch.autograd.grad(nash.log_row[0], payoff)[0].isfinite().all()
    with pytest.raises(ValueError, match="add 'row'"):
        _ = tc.solve_in_chunks(layer, torch.rand(2, 3, 3), chunk_size=1, keep=["col"]).log_row


def test_logarithms_of_policies_that_underflow():
    later = tc.Decision(0, "later", {"safe": -100.0, "wild": -200.0})
    tree = tc.GameTree(tc.Decision(0, "first", {"stay": tc.Decision(1, "reply", {"a": 0.0}), "go": later}))
    result = tc.ExtensiveGame(tree, 0.5)(tree.payoffs.float().expand(2, -1))[1]
    (
        close(result.log_row_policy, [0, -200, 0, -200], 1e-3),
        close(result.log_row, [0, 0, -200, -200, -400], 1e-3),
    )


@pytest.mark.skipif(not WHOLE_GRAPHS, reason="this torch cannot trace the layers")
@pytest.mark.parametrize("how", ["reg", "temperature", "argument"])
@pytest.mark.slow
def test_annealing_under_compile_takes_two_graphs(how):
    torch.compiler.reset()
    layer, data, graphs = (
        tc.ZeroSumGame(1.0) if how == "temperature" else tc.EntropicOT(1.0),
        rand(2, 4, 4),
        [],
    )

    def value(reg):
        return layer(data, reg=reg).value if how == "argument" else layer(data).value

    compiled = torch.compile(
        value,
        fullgraph=True,
        backend=lambda *given: graphs.append(0) or torch._dynamo.lookup_backend("aot_eager")(*given),
    )
    for step in range(6):
        setattr(layer, how, number := 0.97 * 0.9**step)
        close(compiled(number), value(number), 1e-12)
    assert len(graphs) <= 2


@pytest.mark.slow
def test_lists_masks_and_logarithms_under_compile():
    torch.compiler.reset()
    transport, game, tree = tc.EntropicOT(1.0), tc.ZeroSumGame(0.1), ZOO["tree"].build()

    def loss(data):
        matched = transport(data, [0.1, 0.2, 3.7], [1, 1, 2, 9], col_mask=[True, True, True, False]).plan
        return matched.square().sum() + game(data).log_row.sum() + tree(data.flatten(-2)).log_row.sum()

    data = rand(2, 3, 4)
    close(torch.compile(loss, fullgraph=WHOLE_GRAPHS, backend="aot_eager")(data), loss(data), 1e-9)


class LearntTemperature(nn.Module):
    def __init__(self):
        super().__init__()
        self.log_t, self.game = nn.Parameter(torch.tensor(-1.0)), tc.ZeroSumGame(1.0)

    def forward(self, payoff):
        self.game.temperature = self.log_t.exp()
        return self.game(payoff).row


@pytest.mark.parametrize("modes", [[True], [True, False], [False, True]], ids=str)
@pytest.mark.slow
def test_a_computed_temperature_is_saved_and_copied(modes):
    model, payoff = LearntTemperature(), torch.rand(3, 3)
    for mode in modes:
        with torch.set_grad_enabled(mode):
            row = model(payoff)
    fresh = LearntTemperature()
    model.load_state_dict(LearntTemperature().state_dict()), fresh.load_state_dict(model.state_dict())
    for twin in fresh, copy.deepcopy(model), torch.optim.swa_utils.AveragedModel(model):
        close(twin(payoff), row)


@pytest.mark.slow
def test_a_temperature_under_a_parametrisation():
    game, payoff = tc.ZeroSumGame(nn.Parameter(torch.tensor(-1.0))), torch.rand(3, 3)
    nn.utils.parametrize.register_parametrization(game, "temperature", nn.Softplus())
    expected = tc.ZeroSumGame(math.log1p(math.exp(-1)))(payoff).row
    game(payoff).value.backward()
    assert [own.grad != 0 for own in game.parameters()] == [True] and "temperature" in repr(game)
    close(copy.deepcopy(game)(payoff).row, expected)
    close(nn.utils.parametrize.remove_parametrizations(game, "temperature")(payoff).row, expected)
    game.temperature = 0.5
    close(game(payoff).row, tc.ZeroSumGame(0.5)(payoff).row)


@pytest.mark.parametrize("build", [tc.ZeroSumGame, lambda own: tc.EntropicOT(0.1, unbalanced=own)])
def test_one_parameter_stays_one_after_meta_init(build, device):
    with torch.device("meta"):
        layers = [build(nn.Parameter(torch.tensor(0.5))) for _ in range(2)]
    layers[1].load_state_dict(build(nn.Parameter(torch.tensor(0.25))).state_dict(), assign=True)
    assert len(list(layers[0].to_empty(device=device).parameters())) == 1
    assert [own.item() for own in layers[1].parameters()] == [0.25]


@every_layer
@pytest.mark.slow
def test_the_meta_device_gives_shapes(name):
    specimen, data = ZOO[name], torch.empty(2, 3, 4, device="meta", requires_grad=True)
    found, real = (getattr(specimen.solve(own), specimen.field) for own in (data, rand(2, 3, 4).float()))
    assert found.is_meta and (found.shape, found.dtype) == (real.shape, real.dtype)


def test_a_box_from_meta_init_asks_for_its_limits():
    with torch.device("meta"):
        layer = tc.ConvexLayer(lambda x, c: (x - c).square().sum(-1), tc.Box(torch.zeros(3), torch.ones(3)))
    with pytest.raises(ValueError, match=r"Assign layer\.domain again"):
        layer(torch.rand(3))
    layer.domain = tc.Box(torch.zeros(3), torch.ones(3))
    close(layer(torch.tensor([-1.0, 0.5, 2.0])).x, [0, 0.5, 1], 1e-4)


@every_layer
@pytest.mark.slow
def test_a_vectorised_jacobian(name):
    def solution(data):
        return getattr(ZOO[name].solve(data), ZOO[name].field)

    found = [
        torch.autograd.functional.jacobian(solution, data, vectorize=own)
        for data in [rand(2, 3, 4)]
        for own in (True, False)
    ]
    close(*found, 1e-4)


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_checkpointed_solve_is_counted_once(reentrant):
    layer = tc.EntropicOT(0.1)
    with tc.Monitor(layer) as monitor:
        checkpoint(
            lambda own: layer(own).plan.square().sum(), rand(5, 3, 3, grad=True), use_reentrant=reentrant
        ).backward()
    assert monitor.summary()["layer"].count == 5


SMOOTH = {
    "plan": lambda data: tc.EntropicOT(0.3)(data).plan,
    "value": lambda data: tc.EntropicOT(0.3)(data).value,
    "log_plan": lambda data: tc.EntropicOT(0.3)(data).log_plan,
    "weights and reg": lambda data: (
        tc.EntropicOT(data[..., 0, 0])(data, normalised(data[..., 0])).transport_cost
    ),
    "unbalanced": lambda data: tc.EntropicOT(0.3, unbalanced=1.0)(data).plan,
    "partial": lambda data: tc.EntropicOT(0.3, mass=0.6)(data).plan,
    "cloud": lambda data: tc.EntropicOT(0.3)(tc.PointCloud(data[..., :2], data[..., 2:])).barycentric_map(),
    "divergence": lambda data: tc.SinkhornDivergence(0.3)(data[..., :2], data[..., 1:, 2:]).value,
    "strategy": lambda data: tc.ZeroSumGame(0.3)(data).row,
    "temperature": lambda data: tc.ZeroSumGame(data[..., 0, 0])(data).log_col,
}


@pytest.mark.parametrize("batch", [(), (2,)], ids=str)
@pytest.mark.parametrize("name", SMOOTH)
@pytest.mark.slow
def test_forward_mode(name, batch):
    function, data, tangent = SMOOTH[name], rand(*batch, 3, 4), torch.randn(*batch, 3, 4).double()
    jacobian = torch.autograd.functional.jacobian(function, data)
    assert relative(torch.func.jacfwd(function)(data), jacobian) < 3e-3
    with forward_ad.dual_level():
        moved = forward_ad.unpack_dual(function(forward_ad.make_dual(data, tangent))).tangent
    assert relative(moved, jacobian.flatten(-data.dim()) @ tangent.flatten()) < 3e-3

    def loss(own):
        return function(own).square().sum()

    hessian = torch.autograd.functional.hessian(loss, data)
    assert relative(torch.func.hessian(loss)(data), hessian) < 3e-3
    assert relative(torch.func.jacrev(torch.func.grad(loss))(data), hessian) < 3e-3


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_forward_mode_on_sharp_padded_plans(dtype, backend):
    cost, tangent = 6 * torch.randn(8, 5, 5), torch.randn(8, 5, 5)
    leaf, ones = cost[:, :4, :4].double().requires_grad_(), torch.ones(8, 4).double()
    plan = exact.transport(leaf, ones, ones, ones[:, 0])[0]
    expected = torch.autograd.grad(plan, leaf, tangent[:, :4, :4].double())[0]  # the Jacobian is symmetric
    layer, weights = tc.EntropicOT(1.0, backend=backend), [1.0] * 4 + [0.0]
    moved = torch.func.jvp(
        lambda own: layer(own, weights, weights).plan, (cost.to(dtype),), (tangent.to(dtype),)
    )[1]
    assert ((moved[:, :4, :4] - expected).norm(dim=(1, 2)) < 1e-2 * expected.norm(dim=(1, 2)) + 1e-5).all()


@pytest.mark.parametrize("name", ["streamed", "nash", "tree", "market", "barycentre", "convex"])
def test_forward_mode_says_where_it_does_not_exist(name):
    with pytest.raises(NotImplementedError, match="no forward-mode derivative here; use backward"):
        torch.func.jvp(lambda data: ZOO[name].solve(data).value, (rand(3, 4),), (rand(3, 4),))


def test_the_logarithm_of_a_tiny_probability_beside_a_cold_player(backend):
    """The cold player's mixing does not depend on the last row, so that row's logit has its plain slope."""
    payoff = torch.tensor([[1.0, -1.0], [-1.0, 1.0], [-5.0, -7.0]], dtype=torch.float64, requires_grad=True)
    result = tc.ZeroSumGame((0.1, 0.0), backend=backend)(payoff)
    slopes = [
        torch.autograd.grad(own[2], payoff, retain_graph=True)[0]
        for own in (result.row.log(), result.log_row)
    ]
    close(slopes[0][2], [5.0, 5.0], 1e-3), close(slopes[0], slopes[1], 1e-3)
