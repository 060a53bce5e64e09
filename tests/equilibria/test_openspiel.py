"""OpenSpiel's games and policies, as they are."""

import pickle

import pytest

import torchcert as tc

pytestmark = pytest.mark.needs("pyspiel")

PIG = "pig(winscore=4,horizon=5,diceoutcomes=3)"


def backward_induction(state):
    if state.is_terminal():
        return state.returns()[0]
    if state.is_chance_node():
        return sum(share * backward_induction(state.child(move)) for move, share in state.chance_outcomes())
    values = [backward_induction(state.child(move)) for move in state.legal_actions()]
    return min(values) if state.current_player() else max(values)


def test_the_history_names_the_states_of_a_game_that_hides_nothing():
    import pyspiel

    tree = tc.GameTree.from_openspiel(PIG)
    exact = backward_induction(pyspiel.load_game(PIG).new_initial_state())
    assert tc.ExtensiveGame(tree)().value.item() == pytest.approx(exact, abs=1e-9)
    assert tree.actions(0)[0] == ("0: ", 0)


def test_a_simultaneous_move_stays_hidden_and_cfrs_policy_is_read():
    """The strings of goofspiel forget the order of the bids."""
    import pyspiel

    game = pyspiel.load_game("goofspiel(num_cards=4,points_order=descending)")
    tree, in_turns = (
        pickle.loads(pickle.dumps(tc.GameTree.from_openspiel(game))),
        pyspiel.convert_to_turn_based(game),
    )
    result, uniform = tc.ExtensiveGame(tree)(), pyspiel.UniformRandomPolicy(in_turns)
    assert result.converged and result.lower <= 0 <= result.upper and tree.actions(1)[0] == ("1: ", 0)
    found = tc.ExtensiveGame(tree).certify(candidate=uniform)
    assert found.exploitability.item() == pytest.approx(by_best_replies(game.new_initial_state()))


def by_best_replies(state):
    """What the two players of a symmetric game gain against uniform play."""

    def best(state):
        if state.is_terminal():
            return state.returns()[0]
        if state.is_chance_node():
            return sum(share * best(state.child(move)) for move, share in state.chance_outcomes())

        def after(*moves):
            (child := state.clone()).apply_actions(list(moves))
            return best(child)

        replies = state.legal_actions(1)
        return max(sum(after(i, j) for j in replies) / len(replies) for i in state.legal_actions(0))

    return 2 * best(state)


def test_every_kind_of_policy():
    import pyspiel
    from open_spiel.python import policy

    game = pyspiel.load_game("kuhn_poker")
    solver, layer = pyspiel.CFRSolver(game), tc.ExtensiveGame(tc.GameTree.from_openspiel(game))
    for _ in range(20):
        solver.evaluate_and_update_policy()
    learnt = solver.tabular_average_policy()
    for own in learnt, solver.average_policy(), (learnt, solver.average_policy()):
        assert layer.certify(candidate=own).exploitability.item() == pytest.approx(
            pyspiel.nash_conv(game, learnt)
        )
    for own in policy.TabularPolicy(game), policy.UniformRandomPolicy(game):
        assert layer.certify(candidate=own).exploitability.item() == pytest.approx(11 / 12)


def test_a_python_policy_of_a_simultaneous_game():
    import pyspiel
    from open_spiel.python import policy

    game = pyspiel.load_game("goofspiel(num_cards=3)")
    found = tc.ExtensiveGame(tc.GameTree.from_openspiel(game)).certify(
        candidate=policy.UniformRandomPolicy(game)
    )
    assert found.exploitability.item() == pytest.approx(by_best_replies(game.new_initial_state()))


def test_the_remedy_for_imperfect_recall_gives_the_game_with_recall():
    with pytest.raises(ValueError, match=r"imperfect recall.*remember=True"):
        tc.GameTree.from_openspiel("liars_dice_ir(dice_sides=3)")
    trees = (
        tc.GameTree.from_openspiel(f"{name}(dice_sides=3)", remember=True)
        for name in ("liars_dice_ir", "liars_dice")
    )
    for tree in trees:
        assert tc.ExtensiveGame(tree)().value.item() == pytest.approx(1 / 9)


@pytest.mark.parametrize(
    ("game", "remedy"),
    [
        ("kuhn_poker(players=3)", r'Load "kuhn_poker\(players=2\)"'),
        ("markov_soccer", r"parameters \(.*horizon.*MarkovGame.from_openspiel"),
        ("matrix_pd", r'Load "zerosum\(game=matrix_pd\(\)\)"'),
    ],
)
def test_a_refusal_has_a_remedy_in_openspiels_terms(game, remedy):
    with pytest.raises(ValueError, match=remedy):
        tc.GameTree.from_openspiel(game)


def test_the_remedy_for_a_general_sum():
    assert tc.ExtensiveGame(tc.GameTree.from_openspiel("zerosum(game=matrix_pd())"))().value == 0
