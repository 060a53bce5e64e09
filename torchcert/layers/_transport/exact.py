"""A result's exact potentials, found when they are first read. Most callers never pay for them."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.records import map_tensors
from ..._core.settings import Settings
from ..._costs.metrics import transposed_metric
from ..._problems.transport.records import Inputs, StaticOptions
from ..._problems.transport.refinement.newton import Reached
from ..._problems.transport.refinement.operation import (
    Potentials,
    RefinePotentials,
    RefineRows,
    RefineRowsFully,
    Solved,
)
from .._coupling import Coupling
from .memo import remembered


class Exact(NamedTuple):
    coupling: Coupling
    has_digits: Tensor


def exact(coupling: Coupling, kind: type[RefinePotentials] = RefinePotentials) -> Exact:
    """For a coupling that has a `refinement`."""
    return remembered(coupling, kind, coupling.f, lambda: _find(coupling, kind))


def exact_rows(coupling: Coupling) -> Exact:
    """As far as each row of the plan needs, with the slopes that are asked for."""
    options = coupling.reg, coupling.rho_rows, coupling.rho_columns, coupling.mass
    is_learned = torch.is_grad_enabled() and any([own is not None and own.requires_grad for own in options])  # noqa: C419
    return exact(coupling, RefineRowsFully if is_learned else RefineRows)


def refine(operation: RefinePotentials, inputs: Inputs, f: Tensor, g: Tensor, status: Tensor) -> Potentials:
    """`inputs` are as the solver takes them, and the potentials as the caller does."""
    flipped = operation.static.flipped
    found = operation(Solved(inputs._replace(init=(f if flipped else g).detach()), status))
    return found._replace(f=found.g, g=found.f, rescaled_b=inputs.a) if flipped else found


def _find(coupling: Coupling, kind: type[RefinePotentials]) -> Exact:
    assert coupling.refinement is not None and coupling.status is not None and coupling.error is not None
    (settings, slack), batch = coupling.refinement, coupling.reg.shape
    flipped = coupling.rho_rows is not None and coupling.rho_columns is None
    metric = transposed_metric(coupling.metric) if flipped else coupling.metric
    operation = kind(
        Settings(*settings), StaticOptions(False, metric, coupling.grid, False, slack, False, flipped)
    )

    def flat(tensor: Tensor) -> Tensor:
        return tensor.reshape(batch.numel(), *tensor.shape[len(batch) :])

    if coupling.exact is None:
        costs = coupling.error, coupling.cost, coupling.x, coupling.y
        options = coupling.rho_rows, coupling.rho_columns, coupling.mass
        inputs = Inputs(coupling.a, coupling.b, coupling.reg, coupling.error, *costs, *options)
        if (listed := coupling.listed) is not None and coupling.entries is not None:
            inputs = inputs._replace(
                entries=coupling.entries, entry_rows=listed.rows, entry_columns=listed.columns
            )
        inputs = map_tensors(flat, inputs)
        found = refine(
            operation,
            inputs.swapped() if flipped else inputs,
            *map(flat, (coupling.f, coupling.g, coupling.status)),
        )
        found = map_tensors(lambda tensor: tensor.reshape(batch + tuple(tensor.shape[1:])), found)
    else:
        found = Potentials(*coupling.exact)
        operation.report(found.reached, found.goal)
    has_digits = found.reached > Reached.NO_DIGITS.value
    f, g = (
        torch.where(has_digits[..., None], new, old.detach())
        for new, old in zip(found, (coupling.f, coupling.g))
    )
    unrepaired = replace(
        coupling, shrink=None, row_rest=None, column_rest=None, row_sums=None, column_sums=None
    )
    refined = replace(unrepaired, f=f, g=g, b=found.rescaled_b, balanced=False, exact=None)
    if coupling.own_rows is not None:
        refined = replace(refined, refinement=None).of_rows(slice(*coupling.own_rows))
    return Exact(refined, has_digits)
