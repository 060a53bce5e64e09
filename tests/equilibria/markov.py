"""Markov games for the tests, and a reference that shares no code with the library."""

import torch

from ..soundness import equilibria

F64 = torch.float64


def random_game(batch, states, n, m, sharpness=3.0):
    rewards = torch.randn(batch, states, n, m, dtype=F64)
    return rewards, (sharpness * torch.randn(batch, states, n, m, states, dtype=F64)).softmax(-1)


def reference(rewards, transitions, discount, heats, guess):
    """Newton steps on Shapley's equation from a `guess`, of which the last carries the gradient.

    A heat is 0, or has an entry per instance. The result says for which instances the steps have settled.
    """
    size, states = rewards.shape[:2]
    heats = [own.repeat_interleave(states) if torch.is_tensor(own) else own for own in heats]

    def stages(values):
        ahead = (transitions @ values[:, None, None, :, None])[..., 0]
        return equilibria.game((rewards + discount[:, None, None, None] * ahead).flatten(0, 1), heats)

    values = guess.detach().double()
    solved = stages(values)
    joint = (solved.row[:, :, None] * solved.col[:, None]).view(rewards.shape)
    moves = discount[:, None, None] * (joint[..., None] * transitions).sum((2, 3))
    step = torch.linalg.solve(torch.eye(states) - moves.detach(), solved.value.view(size, states) - values)
    values = values + step
    solved = stages(values)
    residual = (solved.value.view(size, states) - values).abs().amax(1)
    has_settled = residual <= 1e-10 * (1 - discount) * (values.abs().amax(1) + rewards.abs().mean((1, 2, 3)))
    return values, solved, has_settled & solved.found.view(size, states).all(1)
