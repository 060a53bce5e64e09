"""An error names the one cause, and its remedy."""

import copy
import io
import math

import pytest
import torch

import torchcert as tc

from ..helpers import rand
from ..zoo import ZOO


def spoilt(*shape, by=math.nan):
    """Instance 2 of 4 has one such entry."""
    tensor = rand(4, *shape)
    tensor[2].view(-1)[1] = by
    return tensor


def even(n):
    return torch.full((4, n), 1 / n)


FAULTS = {
    "cost has a NaN": lambda: tc.EntropicOT(0.1)(spoilt(3, 5)),
    "cost has a -inf": lambda: tc.EntropicOT(0)(spoilt(3, 5, by=-math.inf)),
    "a has a NaN": lambda: tc.EntropicOT(0.1, unbalanced=(1.0, math.inf))(rand(3, 5), spoilt(3)),
    "b has a negative": lambda: tc.EntropicOT(0.1, unbalanced=1.0)(rand(3, 5), None, spoilt(5, by=-0.1)),
    "reg is not": lambda: tc.EntropicOT(torch.tensor([1.0, 1, -1, 1]))(rand(3, 5)),
    "a and b have unequal": lambda: tc.EntropicOT(0.1)(
        rand(3, 5), even(3) * torch.tensor([[1], [1], [2], [1]])
    ),
    "x or y has a NaN": lambda: tc.EntropicOT(0.1)(tc.PointCloud(spoilt(3, 2), rand(5, 2))),
    "y has a NaN": lambda: tc.EntropicOT(0.1)(tc.PointCloud(rand(3, 2), spoilt(5, 2), stream=True)),
    "x has a NaN": lambda: tc.SinkhornDivergence(0.1)(spoilt(3, 2), rand(5, 2)),
    "payoff has a NaN": lambda: tc.ZeroSumGame(0.1)(spoilt(3, 5)),
    "payoff has an infinite": lambda: tc.ZeroSumGame()(spoilt(3, 5, by=-math.inf)),
    "payoffs has a NaN": lambda: ZOO["tree"].solve(spoilt(3, 4)),
    "valuations has a negative": lambda: tc.FisherMarket()(spoilt(3, 5, by=-1.0)),
    "budgets has a NaN": lambda: tc.FisherMarket(0.1)(rand(3, 5), spoilt(3)),
    "histograms has a NaN": lambda: tc.WassersteinBarycentre(0.1)(tc.Grid((4,)), spoilt(3, 4)),
    r"params\[1\] has a NaN": lambda: tc.ConvexLayer(
        lambda x, c, d: (x - c - d).square().sum(-1), tc.Simplex(3)
    )(rand(3), spoilt(3)),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_an_invalid_value_is_named_with_its_instance(cause, host):
    with pytest.warns(tc.ConvergenceWarning, match=f"1 INVALID_INPUT: in instance 2, {cause}") as caught:
        FAULTS[cause]()
    assert len(caught) == 1 and str(caught[0].message).count("INVALID_INPUT") == 1


def test_padding_is_not_blamed(host):
    cost, a = spoilt(3, 5), torch.tensor([0, 0.5, 0.5])
    with pytest.warns(tc.ConvergenceWarning, match="in instance 2, b has a NaN"):
        tc.EntropicOT(0.1)(cost, a, even(5).index_put((torch.tensor(2),), torch.tensor(math.nan)))


@pytest.mark.parametrize(
    "given",
    [(rand(3), rand(5), rand(3, 5)), ([], [], rand(3, 5).numpy()), (rand(4, 3), rand(4, 5), rand(4, 3, 5))],
)
def test_the_order_of_pot(given, host):
    with pytest.raises(ValueError, match=r"cost comes first.*layer\(cost, a, b\)"):
        tc.EntropicOT(0.1)(*given)


@pytest.mark.parametrize("kind", [tc.EntropicOT, tc.SinkhornDivergence, tc.WassersteinBarycentre])
@pytest.mark.parametrize(("name", "remedy"), [("epsilon", "reg=epsilon"), ("blur", r"reg=2 \* blur\*\*2")])
def test_other_names_for_reg(kind, name, remedy):
    for arguments in (), (0.1,):
        with pytest.raises(TypeError, match=f"no {name}=.*{remedy}"):
            kind(*arguments, **{name: 0.1})


@pytest.mark.parametrize("batch", [(), (4,), (3,), (2, 3)])
def test_an_objective_that_forgets_to_sum(batch, host):
    with pytest.raises(ValueError, match=r"one value per instance.*\.sum\(-1\)"):
        tc.ConvexLayer(lambda x, c: (x - c).square(), tc.Simplex(3))(rand(*batch, 3))


def test_the_gap_of_a_solve_says_why_it_has_no_gradient(host):
    gap = tc.EntropicOT(0.1)(rand(2, 3, 3, grad=True)).gap
    for loss in gap, gap.sum(), gap.mean():
        with pytest.raises(RuntimeError, match="certify"):
            loss.backward()
        assert type(loss) is torch.Tensor and not loss.requires_grad
    torch.save(gap, buffer := io.BytesIO())
    assert b"torchcert" not in buffer.getvalue() and torch.equal(copy.deepcopy(gap), gap)
    assert gap.sum(0, keepdim=True).numpy() == gap.numpy().sum()
