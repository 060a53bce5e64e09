"""Correlated equilibria. The referee lists the deviations, and works in extended precision."""

import numpy as np

import torchcert as tc

from ..equilibria.correlated import deviations
from . import referees as ref
from .case import Case


def correlated(draw):
    actions, coarse = draw.choice((2, 2), (3, 4), (2, 3, 2), (2, 2, 2, 2)), draw.choice(False, True)
    payoffs = [
        draw.scaled(draw.matrix(actions[0], int(np.prod(actions[1:])))).reshape(-1, *actions) for _ in actions
    ]
    if len(actions) == 2:
        payoffs[1] = np.where(draw.some(0.1, 1, 1), -payoffs[0], payoffs[1])
    payoffs, welfare = [*map(draw.stored, payoffs)], draw.choice(0, 1) * draw.spread(-2, 1) / draw.scale
    epsilon = draw.scale * draw.spread(-5, -1) * ~draw.some(0.3)

    def listed(wide):
        return np.stack([deviations([*own], coarse) for own in zip(*map(wide, payoffs))])

    price = np.zeros(draw.size)

    def interval(result, wide):
        rows, duals, joint = listed(wide), wide(result._duals), wide(result.joint.flatten(1))
        price[:] = (duals * abs(rows).max(2)).sum(1)
        bonus, joint = (
            wide(welfare)[:, None] * sum(map(wide, payoffs)).reshape(joint.shape),
            joint / joint.sum(1, keepdims=True),
        )
        logits = bonus - (duals[:, :, None] * rows).sum(1)
        top = logits.max(1)
        upper = top + ref.log(ref.exp(logits - top[:, None]).sum(1)) + wide(epsilon) * duals.sum(1)
        value = (joint * (bonus - ref.log(np.where(joint > 0, joint, 1)))).sum(1)
        return np.where((rows * joint[:, None]).sum(2).max(1) <= epsilon, value, -np.inf), upper

    def audit(result, witness, rounding):
        joint = ref.extended(result.joint.flatten(1))
        assert (joint >= 0).all() and (abs(joint.sum(1) - 1) <= rounding).all()
        gains = (listed(ref.extended) * joint[:, None]).sum(2).max(1)
        assert (gains <= ref.extended(result.regret)).all(), "the regret is no bound"

    def leeway(result):
        """What the referee's upper bound rises by, if each deviation may gain that share of its stakes."""
        return 4 * price * ref.extended(result.backward_error) * (result.lower > -np.inf).cpu().numpy()

    size = 1 + welfare * sum(abs(own).reshape(draw.size, -1).max(1) for own in payoffs)
    return Case(
        f"correlated, {actions}{', coarse' * coarse}",
        lambda **common: tc.CorrelatedEquilibrium(
            coarse, draw.tensor(epsilon), draw.tensor(welfare), **common
        ),
        lambda dtype: tuple(draw.tensor(own, dtype) for own in payoffs),
        interval,
        10 * size,
        lambda: draw.junk(*actions),
        audit,
        leeway=leeway,
    )
