"""Games, trees, markets and a user's objective in the cross."""

import math
from dataclasses import dataclass

import torch
from scipy.optimize import linear_sum_assignment

import torchcert as tc

from ..equilibria import correlated, markov
from ..soundness import equilibria, exact, trees
from .cases import ENTRIES, LOGS, NORM, PROBABILITIES, Case, Edit, Expected, Reference, padded, scaled

_IN_PAYOFFS = dict.fromkeys(
    ("payoff", "payoffs", "temperature[0]", "temperature[1]", "value", "exploitability"), 1
)
_SWAPPED_OUTPUTS = {"row": "col", "col": "row", "log_row": "log_col", "log_col": "log_row"}


def _temperatures(values):
    return tuple(values.get(f"temperature[{k}]", 0.0) for k in range(2))


@dataclass
class Game(Case):
    layer = tc.ZeroSumGame
    routes = (*Case.routes, "team")

    def solve(self, values, route, **options):
        return tc.ZeroSumGame(_temperatures(values), **options)(
            values["payoff"], values.get("row_mask"), values.get("col_mask")
        )

    def unit(self, name):
        heats = [own for own in _temperatures(self.inputs) if torch.is_tensor(own)]
        return super().unit(name) if name[0] == "t" else torch.stack(heats).amin(0) if heats else 1.0

    def reference(self, values):
        payoff, heats = values["payoff"], _temperatures(values)
        solved = equilibria.game(payoff, heats)
        gains = (payoff @ solved.col[..., None])[..., 0], (solved.row[:, None] @ payoff)[:, 0]
        size, unit = payoff.detach().flatten(1).abs().median(-1).values, self.unit("payoff")
        outputs = {
            "value": Expected(solved.value, unit, floor=size),
            "exploitability": Expected(gains[0].amax(-1) - gains[1].amin(-1), unit, floor=4 * size),
        }
        for name, own, heat in zip(("row", "col"), solved, heats):
            outputs[name] = Expected(own, 1.0, PROBABILITIES if torch.is_tensor(heat) else NORM)
        for name, own, heat in zip(("log_row", "log_col"), solved.logs, heats):
            outputs |= {name: Expected(own, 1.0, LOGS)} if torch.is_tensor(heat) else {}
        return Reference(outputs, solved.found)

    def edits(self, draw):
        filling, huge = draw.pick(math.nan, 0.0, 1e30), 10.0 ** (draw.pick(4, 6, 9, 20) + draw.uniform(2)[0])

        def with_padding(values):
            payoff = padded(padded(values["payoff"], 1, filling), 2, filling)
            masks = {name: torch.arange(k) > 1 for name, k in zip(("row_mask", "col_mask"), payoff.shape[1:])}
            return values | masks | {"payoff": payoff}

        def with_ruinous_actions(values):
            return values | {"payoff": padded(padded(values["payoff"], 2, huge), 1, -huge[:, None])}

        def transposed(values):
            swaps = {"temperature[0]": "temperature[1]", "temperature[1]": "temperature[0]"}
            return {
                swaps.get(name, name): -own.mT if name == "payoff" else own for name, own in values.items()
            }

        def unpadded(_, own):
            return own if own.dim() == 1 else own[:, 2:]

        return {
            "other units": scaled(_IN_PAYOFFS, _IN_PAYOFFS, 2.0 ** draw.pick(-20, -7, 9, 30)),
            "padding": Edit(with_padding, unpadded),
            "huge avoided entries": Edit(with_ruinous_actions, unpadded),
            "transposed": Edit(
                transposed, lambda name, own: -own if name == "value" else own, _SWAPPED_OUTPUTS
            ),
        }


@dataclass
class Tree(Game):
    root: object = None
    layer = tc.ExtensiveGame
    routes = ("kernel", "torch", "threads")

    def solve(self, values, route, **options):
        return tc.ExtensiveGame(self.tree, _temperatures(values), **options)(values["payoffs"])

    def __post_init__(self):
        self.tree = tc.GameTree(self.root)

    def reference(self, values):
        game, payoffs, heats = trees.Game(self.root), values["payoffs"], _temperatures(values)
        sequences, matrix = [[None, *self.tree.actions(k)] for k in range(2)], game.normal_form(payoffs)
        incidence, unit = [game.incidence(k, own) for k, own in enumerate(sequences)], self.unit("payoffs")
        size, outputs = payoffs.detach().abs().median(-1).values, {}
        is_warm = [torch.is_tensor(heat) for heat in heats]
        if any(is_warm):
            solved = equilibria.game(matrix, heats, is_normal_form=True)
            logs = [exact.soft_sum(own.T, mixed[:, None], -1) for own, mixed in zip(incidence, solved.logs)]
            plans, counts, judged_by = [own.exp() for own in logs], [True, True], PROBABILITIES
            gains = (matrix @ solved.col[..., None])[..., 0], (solved.row[:, None] @ matrix)[:, 0]
            exploitability = gains[0].amax(-1) - gains[1].amin(-1)
        else:  # only play that is reached is unique
            solved, counts = equilibria.tree_vertex(game, payoffs, sequences)
            plans, logs, judged_by = solved[:2], [(own + 1e-30).abs().log() for own in solved[:2]], NORM
            exploitability = 0 * solved.value
        outputs["value"] = Expected(solved.value, unit, floor=size)
        if is_warm[0] == is_warm[1]:
            outputs["exploitability"] = Expected(exploitability, unit, floor=4 * size)
        for k, name in enumerate(("row", "col")):
            if is_warm[1 - k] and not is_warm[k]:
                continue
            sets = [own[0] for own in sequences[k][1:]]
            siblings = torch.tensor([[own == other for other in sets] for own in sets]).double()
            log_policy = logs[k][:, 1:] - exact.soft_sum(siblings, logs[k][:, None, 1:], -1)
            if is_warm[k]:
                outputs[f"log_{name}"] = Expected(logs[k], 1.0, LOGS)
                outputs[f"log_{name}_policy"] = Expected(log_policy, 1.0, LOGS)
            counted = counts[k] if counts[k] is True else counts[k][:, 1:]
            outputs[name] = Expected(plans[k], 1.0, judged_by, counts=counts[k])
            outputs[f"{name}_policy"] = Expected(log_policy.exp(), 1.0, judged_by, counts=counted)
        return Reference(outputs, solved.found)

    def edits(self, draw):
        return {"other units": scaled(_IN_PAYOFFS, _IN_PAYOFFS, 2.0 ** draw.pick(-20, 30))}


@dataclass
class Markov(Case):
    layer = tc.MarkovGame
    routes = ("kernel", "torch", "threads", "series")

    def solve(self, values, route, **options):
        given = (values.get(name) for name in ("rewards", "transitions", "start", "row_mask", "col_mask"))
        return tc.MarkovGame(values["discount"], _temperatures(values), **options)(*given)

    def unit(self, name):
        heats = [own for own in _temperatures(self.inputs) if torch.is_tensor(own)]
        return torch.stack(heats).amin(0) if name == "rewards" and heats else super().unit(name)

    def reference(self, values):
        rewards, heats = values["rewards"], _temperatures(values)
        guess = self.solve({name: own.detach() for name, own in values.items()}, "", on_fail="ignore").values
        exact, solved, found = markov.reference(
            rewards, values["transitions"], values["discount"], heats, guess
        )
        size = rewards.detach().flatten(1).abs().median(-1).values / (1 - values["discount"].detach())
        outputs = {
            "value": Expected((values["start"] * exact).sum(-1), self.unit("rewards"), floor=size),
            "values": Expected(exact, self.unit("rewards"), floor=size),
        }
        for name in "state_lower", "state_upper":
            outputs[name] = Expected(exact.detach(), floor=1e4 * size)
        for k, name in enumerate(("row", "col")):
            is_warm, shape = torch.is_tensor(heats[k]), (*exact.shape, -1)
            outputs[name] = Expected(solved[k].view(shape), 1.0, PROBABILITIES if is_warm else NORM)
            outputs |= {f"log_{name}": Expected(solved.logs[k].view(shape), 1.0, LOGS)} if is_warm else {}
        return Reference(outputs, found)

    def edits(self, draw):
        filling, huge = draw.pick(math.nan, 0.0, 1e30), 10.0 ** draw.pick(4, 9, 20)

        def with_rows(values, reward, chance):
            wider = {
                "rewards": padded(values["rewards"], 2, reward),
                "transitions": padded(values["transitions"], 2, chance),
            }
            return values | wider

        def with_padding(values):
            states, n = values["rewards"].shape[1:3]
            return with_rows(values, filling, filling) | {
                "row_mask": (torch.arange(n + 2) > 1).expand(states, -1)
            }

        def unpadded(name, own):
            return own[..., 2:] if name.endswith("row") else own

        units = _IN_PAYOFFS | dict.fromkeys(("rewards", "values", "state_lower", "state_upper"), 1)
        return {
            "other units": scaled(units, units, 2.0 ** draw.pick(-20, -7, 9, 30)),
            "padding": Edit(with_padding, unpadded),
            "huge avoided entries": Edit(lambda values: with_rows(values, -huge, 0.0), unpadded),
        }


@dataclass
class Correlated(Case):
    coarse: bool = False
    layer = tc.CorrelatedEquilibrium
    routes = ("torch", "threads", "products")

    def solve(self, values, route, **options):
        layer = tc.CorrelatedEquilibrium(
            self.coarse, values.get("epsilon", 0.0), values["welfare"], **options
        )
        return layer(*_payoffs(values))

    def read(self, result, name, values):
        return result.marginals[-1] if name == "marginals" else getattr(result, name)

    def reference(self, values):
        zeros = torch.zeros_like(values["welfare"])
        options = values.get("epsilon", zeros), values["welfare"]
        each = (
            correlated.differentiable(tables, self.coarse, *own)
            for tables, *own in zip(zip(*_payoffs(values)), *options)
        )
        value, joint, found = map(torch.stack, zip(*each))
        gains = [
            correlated.deviations(own, self.coarse) @ weights.flatten()
            for *own, weights in zip(*_payoffs(values), joint)
        ]
        regret = torch.stack(gains).detach().amax(1).clamp(min=-math.inf if self.coarse else 0.0)
        outputs = {
            "value": Expected(value, floor=100.0),
            "joint": Expected(joint),
            "marginals": Expected(joint.flatten(1, -2).sum(1)),
            "regret": Expected(regret, floor=100.0),
            "backward_error": Expected(zeros, floor=100.0),
        }
        return Reference(outputs, found, slack=1e-9)

    def edits(self, draw):
        units = {f"payoffs[{k}]": 1 for k in range(4)} | {"epsilon": 1, "welfare": -1}
        return {"other units": scaled(units, {"regret": 1}, 2.0 ** draw.pick(-20, -7, 9, 30))}


def _payoffs(values):
    return [own for name, own in values.items() if name.startswith("payoffs")]


@dataclass
class Matching(Case):
    layer = tc.Assignment
    routes = ("kernel", "torch", "threads")

    def solve(self, values, route, **options):
        return tc.Assignment(**options)(values["cost"], values.get("row_mask"), values.get("col_mask"))

    def reference(self, values):
        cost = values["cost"]
        partners = [torch.full((len(cost), count), -1.0).double() for count in cost.shape[1:]]
        sums = []
        for k, own in enumerate(cost):
            rows, columns = map(torch.tensor, linear_sum_assignment(own.detach().numpy()))
            partners[0][k, rows], partners[1][k, columns] = columns.double(), rows.double()
            sums.append(own[rows, columns].sum())
        outputs = {
            name: Expected(own, judged_by=ENTRIES, floor=1.0)
            for name, own in zip(("col_of_row", "row_of_col"), partners)
        }
        return Reference(outputs | {"value": Expected(torch.stack(sums))}, torch.ones(len(cost)).bool())

    def read(self, result, name, values):
        return getattr(result, name).to(values["cost"].dtype)

    def edits(self, draw):
        filling = draw.pick(math.nan, -math.inf, 0.0, 1e30)

        def with_padding(values):
            cost = padded(padded(values["cost"], 1, filling), 2, filling)
            return {"cost": cost} | {
                name: torch.arange(k) > 1 for name, k in zip(("row_mask", "col_mask"), cost.shape[1:])
            }

        return {
            "other units": scaled({"cost": 1}, {"value": 1}, 2.0 ** draw.pick(-40, 40)),
            "padding": Edit(
                with_padding, lambda _, own: own if own.dim() == 1 else (own[:, 2:] - 2).clamp(min=-1)
            ),
        }


@dataclass
class Market(Case):
    layer = tc.FisherMarket

    def solve(self, values, route, **options):
        limits = (
            tuple(values[f"price_bounds[{k}]"] for k in range(2)) if "price_bounds[0]" in values else None
        )
        options |= {name: values[name] for name in ("penalty", "reference_prices") if name in values}
        layer = tc.FisherMarket(values.get("smoothing", 0.0), price_bounds=limits, **options)
        return layer(values["valuations"], values["budgets"], values["supplies"])

    def reference(self, values):
        prices, allocation, value, found = equilibria.market(values)
        money = values["budgets"].detach().sum(-1)
        outputs = {
            "value": Expected(value, money, floor=money),
            "prices": Expected(prices, prices.detach().mean(-1), ENTRIES),
            "allocation": Expected(allocation),
        }
        return Reference(outputs, found)

    def edits(self, draw):
        def with_padding(values):
            changed = {name: padded(values[name], 1, 0.0) for name in ("budgets", "supplies")}
            changed |= {
                name: padded(values[name], 1, 1.0) for name in values if name.startswith(("price", "ref"))
            }
            return (
                values
                | changed
                | {"valuations": padded(padded(values["valuations"], 1, filling), 2, filling)}
            )

        filling = draw.pick(0.0, 1.0, 1e30)
        return {
            "padding": Edit(
                with_padding, lambda _, own: own[(slice(None), *[slice(2, None)] * (own.dim() - 1))]
            )
        }


@dataclass
class LeastSquares(Case):
    """In a box, or with an entropy on the simplex."""

    is_entropic: bool = False
    layer = tc.ConvexLayer

    def solve(self, values, route, **options):
        def squares(x, matrix, target):
            return ((matrix @ x[..., None])[..., 0] - target).square().sum(-1) / 2

        n = values["params[0]"].shape[-1]
        domain = tc.Simplex(n, geometry="entropic") if self.is_entropic else tc.Box(0, 1, n)
        return tc.ConvexLayer(squares, domain, alpha=values.get("alpha", 0.0), **options)(
            values["params[0]"], values["params[1]"]
        )

    def reference(self, values):
        given = (
            values["params[0]"],
            values["params[1]"],
            values.get("alpha", torch.zeros(len(values["params[0]"]))),
        )
        x, value, found = (equilibria.simplex_squares if self.is_entropic else equilibria.box_squares)(*given)
        size = given[1].detach().square().sum(-1)
        return Reference({"value": Expected(value, size, floor=size), "x": Expected(x, floor=1.0)}, found)

    def edits(self, draw):
        return {
            "other units": scaled(
                {"params[0]": 1, "params[1]": 1, "alpha": 2}, {"value": 2}, 2.0 ** draw.pick(-15, 15)
            )
        }
