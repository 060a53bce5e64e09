"""Reading game trees, and refusing those without a sequence form."""

import io
import math
import pickle

import pytest
import torch

import torchcert as tc
from torchcert import Chance, Decision, GameTree

from ..helpers import close
from ..soundness.trees import poker

EFG = """EFG 2 R "A toll, and then pennies" { "Ann" "Bob" }
c "" 1 "" { "dry" 1/3 "wet" 2/3 } 1 "toll" { 1/2, 5/2 }
p "" 1 1 "guess" { "heads" "tails" } 0
p "" 2 1 "" { "" "" } 0
t "" 2 "win" { 2, -2 }
t "" 0
p "" 2 1 "" { "" "" } 0
t "" 0
t "" 2 "win" { 2, -2 }
t "" 2 "win" { 2, -2 }
"""


def choice(player, name, *children):
    return Decision(player, name, dict(zip("abc", children)))


def test_kuhn_poker_from_plain_python():
    tree = GameTree(poker())
    result = tc.ExtensiveGame(tree)()
    assert result.lower <= -1 / 18 <= result.upper and result.gap < 1e-11
    assert repr(tree) == "GameTree(30 leaves, 13 x 13 sequences)"
    policy = tree.policy(result)
    assert policy["2b"] == {"f": 0.0, "c": 1.0} and policy["1b"]["c"] == pytest.approx(1 / 3)
    assert policy["2"]["b"] == pytest.approx(3 * policy["0"]["b"])
    assert [policy[name][action] for name, action in tree.actions(1)] == result.col_policy.tolist()
    assert tree.policy(result, 0) | tree.policy(result, 1) == policy


def test_leaves_are_in_depth_first_order_whatever_the_order_of_a_sets_actions():
    tree = GameTree(Chance([(0.25, choice(0, "s", 1, 2)), (0.75, Decision(0, "s", {"b": 4, "a": 3}))]))
    assert tree.payoffs.tolist() == [1, 2, 3, 4] and tree.chance.tolist() == [0.25, 0.25, 0.75, 0.75]


@pytest.mark.parametrize("temperature", [0, 0.5])
@pytest.mark.parametrize(
    ("root", "values"),
    [
        (3, [3]),
        (Chance([(1, 3), (0, 9)]), [3]),
        (choice(0, "s", 1, 2), [1, 2]),
        (choice(1, "s", (2, 5)), [2]),
    ],
    ids=["leaf", "chance", "one player", "no choice"],
)
def test_games_with_next_to_no_moves(root, values, temperature, backend):
    tree = GameTree(root)
    layer, payoffs = (
        tc.ExtensiveGame(tree, temperature, backend=backend),
        tree.payoffs.clone().requires_grad_(),
    )
    result = layer(payoffs)
    soft = temperature and temperature * math.log(sum(math.exp(own / temperature) for own in values))
    close(result.value, soft or max(values), 1e-9)
    close(torch.autograd.grad(result.value + result.row.sum(), payoffs)[0].sum(), 1.0)
    assert (
        layer.certify(candidate=result).converged and layer.certify(candidate=tree.policy(result)).converged
    )


def loop():
    actions = {}
    actions["again"] = Chance([(1, Decision(0, object(), actions))])
    return actions["again"]


@pytest.mark.parametrize(
    ("root", "error", "message"),
    [
        (
            choice(0, "s", choice(0, "t", 1, 2), choice(0, "t", 3, 4)),
            ValueError,
            r"imperfect recall.*'t'.*\['a'\].*\['b'\]",
        ),
        (choice(0, "s", choice(0, "s", 1, 2), 0), ValueError, "imperfect recall.*at the root"),
        (loop(), ValueError, "imperfect recall"),
        (choice(0, "s", (1, -1), (2, 0)), ValueError, r"constant sum.*\['a'\].*2 after the moves \['b'\]"),
        (choice(0, "s", (1e-9, -1e-9), (2e-9, 0.0)), ValueError, "constant sum"),
        (choice(0, "s", 1, choice(2, "t", 1, 2)), ValueError, r"player must be 0 or 1.*\['b'\]"),
        (choice(0, "s", choice(1, "t", 1, 2), choice(1, "t", 1, 2, 3)), ValueError, "'t' has the actions"),
        (Decision(0, "s", {}), ValueError, "at least one action"),
        (Decision(0, "s", [1, 2]), ValueError, "actions must map"),
        (Chance([(0.5, 1), (0.4, 2)]), ValueError, "add up to 1"),
        (Chance([(-0.5, 1), (1.5, 2)]), ValueError, "at least 0"),
        (Chance([1, 2]), TypeError, "pairs of a probability"),
        (choice(0, "s", 1, math.inf), ValueError, "finite"),
        (choice(0, "s", (1, 2, 3)), TypeError, "a pair of numbers"),
        ("kuhn_poker", TypeError, "must be a Decision"),
    ],
)
def test_refusals_name_the_cause_and_the_place(root, error, message):
    with pytest.raises(error, match=message):
        GameTree(root)


def test_a_huge_tree_is_refused_without_being_walked():
    root = 0.0
    for _ in range(60):
        root = Chance([(0.5, root), (0.5, root)])
    with pytest.raises(ValueError, match=r"Random play suggests 1e\+18 nodes"):
        GameTree(root)
    with pytest.raises(ValueError, match=r"more nodes after the moves.*max_nodes=50"):
        GameTree(poker(), max_nodes=50)


def test_mistakes_with_the_layer():
    tree = GameTree(choice(0, "s", choice(1, "s", 1, 2), 0))
    layer = tc.ExtensiveGame(tree)
    for call, message in (
        (lambda: tc.ExtensiveGame(poker()), "must be a GameTree"),
        (lambda: layer(torch.zeros(4)), r"payoffs must have shape \(..., 3\)"),
        (lambda: layer.certify(candidate=(torch.ones(2), torch.ones(5))), "col_policy must have shape"),
        (lambda: layer.certify(candidate=torch.ones(2)), "candidate must be"),
        (lambda: layer.certify(candidate=({}, {})), "no entry for the information set 's'"),
        (lambda: layer.certify(candidate=[{"s": {"z": 1.0}}] * 2), r"plays \['z'\]"),
        (lambda: tree.policy(layer()), "one table per player"),
        (lambda: tree.policy(layer(torch.zeros(2, 3)), 0), r"result\[index\]"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def test_a_pickled_layer_holds_its_tree_and_no_state():
    layer = pickle.loads(pickle.dumps(tc.ExtensiveGame(GameTree(poker()), 0.1))).half()
    assert not layer.state_dict() and layer().value == tc.ExtensiveGame(GameTree(poker()), 0.1)().value


@pytest.mark.needs("pygambit")
def test_gambit_games_with_outcomes_on_the_way_and_no_labels(tmp_path):
    import pygambit

    (tmp_path / "toll.efg").write_text(EFG.replace('t ""', 't "repeated"').replace("toll", " stray  spaces"))
    for game in (tmp_path / "toll.efg", pygambit.read_efg(io.StringIO(EFG))):
        tree = GameTree.from_gambit(game)
        result = tc.ExtensiveGame(tree)()
        close(result.value, 1 / 2 + 1 / 3 + 4 / 3, 1e-12)
        assert [*tree.policy(result, 0).values()] == [pytest.approx({"heads": 0.5, "tails": 0.5})]
        assert len(tree.policy(result, 1)) == 1
    for text, message in (
        (EFG.replace('t "" 0', 't "" 3 "gift" { 1, 1 }', 1), "constant sum"),
        ('EFG 2 R "solo" { "Ann" }\np "" 1 1 "" { "a" } 0\nt "" 0\n', "two players"),
    ):
        with pytest.raises(ValueError, match=message):
            GameTree.from_gambit(pygambit.read_efg(io.StringIO(text)))


@pytest.mark.needs("pyspiel")
@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("kuhn_poker(players=3)", "two players, but kuhn_poker.* has 3"),
        ("matrix_pd", "constant sum"),
        ("liars_dice_ir(dice_sides=3)", "imperfect recall"),
        ("connect_four", "too large. Random play"),
    ],
)
def test_openspiel_refusals(name, message):
    with pytest.raises(ValueError, match=message):
        GameTree.from_openspiel(name)
