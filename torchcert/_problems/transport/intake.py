"""Sort transport instances by what they need, and choose their tolerances."""

from enum import IntFlag

import torch
from torch import Tensor

from ..._costs.base import WALL, Cost
from ..._costs.cloud import CloudCost
from ..._costs.dense import DenseCost
from ..._costs.grid import GridCost
from ..._solve.batch import Tensors, expand
from ..._solve.certified import INVALID, chosen_tolerance
from ..._solve.numerics import INF, matrix_dtype, ratio, roundoff, unit, within_range
from ..._solve.operation import batch_size
from ..._solve.scale import ordinary_range
from ..._solve.settings import Settings
from .instances import Variant


class Route(IntFlag):
    EMPTY = 1
    """Nothing moves."""
    WALLS = 2
    """Some pairs are forbidden, or masked by huge costs."""
    FAINT = 4
    """Some weights are zero, or too small for the solver to find their potentials."""
    COARSE = 8
    """The tolerance leaves room for a float32 certificate."""


def build_cost(inputs: Tensors, variant: Variant) -> Cost:
    if variant.grid is not None:
        return GridCost(variant.grid, inputs["error"])
    if variant.metric is not None:
        return CloudCost(inputs["x"], inputs["y"], variant.metric, inputs["error"])
    return DenseCost(inputs["cost"], inputs["error"])


def prepare(inputs: Tensors, variant: Variant, settings: Settings) -> tuple[Tensor, Tensors]:
    size = batch_size(inputs)
    given = {k: v if k in ("cost", "x", "y") else expand(v, size) for k, v in inputs.items()}
    a, b, reg = given["a"], given["b"], given["reg"]
    mass_a, mass_b = a.sum(-1), b.sum(-1)
    least = torch.minimum(a.amin(-1), b.amin(-1))
    valid = (least >= 0) & (mass_a + mass_b + reg < INF) & (variant.unregularised | (reg > 0))
    valid = valid & within_range(torch.stack([mass_a, mass_b, given.get("mass", mass_a)])).all(0)
    valid = valid & (
        given["error"] < 1e135
    )  # else a distance may have overflowed, and would read as forbidden
    relaxed, balanced = "rho_columns" in given, not ("rho_columns" in given or "mass" in given)
    given["given_b"], moved = b, mass_a
    if relaxed:
        rho = torch.stack([given[name] for name in ("rho_rows", "rho_columns") if name in given])
        valid = valid & (rho.amin(0) > 0) & within_range(torch.cat([rho, reg[None]])).all(0)
        moved = torch.minimum(mass_a, mass_b) if "rho_rows" in given else mass_a
    elif balanced:
        fits = (mass_a - mass_b).abs() <= variant.mass_slack * mass_a
        given["b"] = b * ratio(mass_a, mass_b)[:, None]
    else:
        moved = torch.minimum(given["mass"], torch.minimum(mass_a, mass_b))
        fits = (given["mass"] <= moved * (1 + variant.mass_slack)) & (moved >= 0)
    faint = least <= 1e-10 * moved
    any_faint, any_fit = torch.stack([faint.any(), (valid if relaxed else fits | ~valid).any()]).tolist()
    if not relaxed:
        if not any_fit:
            _refuse_masses(given, mass_a, mass_b)
        valid = valid & fits

    low, high, walls = _survey(given, variant, any_faint)
    valid = valid & (low > -WALL)
    extent, largest = high - low, torch.maximum(high, -low)
    if variant.unregularised:  # it sets the first regularisation, which must be positive
        extent = torch.where(extent + largest > 0, torch.maximum(extent, 1e-6 * largest), 1.0)
        automatic = 1e-4 * extent
    elif relaxed:  # the gap is quadratic in the plan's error here
        automatic = 1e-6 * torch.minimum(rho[-1], (rho[-1] * reg).sqrt())
        automatic = torch.maximum(automatic, 1e-7 * extent)
    else:
        automatic = torch.maximum(1e-3 * reg, 1e-5 * extent)
    magnitude = moved * (largest + reg * (40 + mass_b + mass_b.clamp(min=1e-300).log().abs()))
    if relaxed:
        magnitude = magnitude + 20 * rho.amax(0) * (mass_a + mass_b)
    floor = 64 * (roundoff(a.shape[1] + b.shape[1]) * magnitude + moved * given["error"])
    if "cost" not in given:  # their exponents are rounded anew at every pass
        floor = floor * (1 + ratio(largest, reg) / (a.shape[1] + b.shape[1]))
    tol = chosen_tolerance(given["tol"], torch.maximum(automatic * moved, floor + 1e-280))

    route = Route.WALLS.value * walls + Route.FAINT.value * faint
    if balanced and not variant.unregularised and not variant.certify and _narrow(given, settings):
        u = unit(torch.float32)
        given["reserve"] = moved * u * (200 * (largest + 28 * reg))
        noise = moved * u * largest * extent / reg
        coarse = (torch.maximum(4 * given["reserve"], noise) <= tol) & (moved.log().abs() < 14) & ~walls
        route = route + Route.COARSE.value * (coarse & (reg.log().abs() < 40))
    route = route.masked_fill((moved == 0) | (mass_b == 0), Route.EMPTY.value).masked_fill(~valid, INVALID)
    return route, {**given, "tol": tol, "moved": moved, "low": low, "high": high, "extent": extent}


def _narrow(given: Tensors, settings: Settings) -> bool:
    return "cost" in given and matrix_dtype(settings.dtype, given["cost"].device) == torch.float32


def _survey(given: Tensors, variant: Variant, any_faint: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The least cost, the greatest ordinary one, and whether any lie beyond. Clears padding in `given`."""
    size, rows, columns = len(given["a"]), given["a"], given["b"]
    if "cost" not in given:
        cost = build_cost(given, variant)
        if isinstance(cost, CloudCost):
            with torch.no_grad():
                low, high = cost.extremes(rows > 0, columns > 0)
            low = low.masked_fill(~(high < WALL) & (rows > 0).any(-1) & (columns > 0).any(-1), torch.nan)
        else:
            low, high = rows.new_zeros(size), rows.new_full((size,), len(variant.grid or ()))
        return low, high, torch.zeros_like(low, dtype=torch.bool)
    matrix = given["given_cost"] = given["cost"]
    low, high = _extremes(matrix)
    harmless = matrix.shape[0] < size and any_faint and bool(high - low < 1e4)  # so it need not be copied
    if any_faint and not harmless:
        live = (rows > 0)[:, :, None] & (columns > 0)[:, None]
        least = torch.where(live, matrix.detach(), INF).amin((1, 2), keepdim=True)
        matrix = given["cost"] = torch.where(live, matrix, least.nan_to_num(torch.nan, 0.0, -INF))
        low, high = _extremes(matrix)
    low = low.clamp(max=WALL)
    ordinary = ordinary_range(matrix.detach(), low, high)[1].clamp(max=WALL)
    return expand(torch.minimum(low, ordinary), size), expand(ordinary, size), expand(high > ordinary, size)


def _extremes(matrix: Tensor) -> tuple[Tensor, Tensor]:
    return matrix.detach().amin((1, 2)).double(), matrix.detach().amax((1, 2)).double()


def _refuse_masses(given: Tensors, mass_a: Tensor, mass_b: Tensor) -> None:
    sums = f"a sums to {mass_a[0].item():.6g} and b to {mass_b[0].item():.6g}"
    if "mass" in given:
        raise ValueError(f"mass={given['mass'][0].item():.6g} is out of reach: {sums}. Lower mass.")
    raise ValueError(
        f"{sums}, but balanced transport needs equal masses. Normalise them, or pass unbalanced= "
        "(soft marginals) or mass= (partial transport)."
    )
