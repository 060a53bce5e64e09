"""Name the input that has made a transport instance invalid."""

from ..._core.faults import anywhere, not_amounts, not_finite, not_positive
from ..._core.numerics import INF
from ..._core.report import Diagnosis
from ..._costs.listed import ListedCost
from .records import Inputs, StaticOptions
from .survey import build_cost
from .variants import constraints_of


def faults(given: Inputs, static: StaticOptions) -> list[Diagnosis]:
    inputs = given.swapped() if static.flipped else given
    a, b, cost = inputs.a, inputs.b, inputs.cost
    found = [*not_amounts("a", a), *not_amounts("b", b)]
    for name, option in ("unbalanced", inputs.rho_rows), ("unbalanced", inputs.rho_columns):
        found += not_positive(name, option)
    found += not_positive("reg", None if static.unregularised else inputs.reg)
    if inputs.x is not None and inputs.y is not None and static.group is None:  # a rank sees only its own
        found += [*not_finite("x", inputs.x, a[..., None] > 0), *not_finite("y", inputs.y, b[..., None] > 0)]
    is_live = None if cost is None else (a[:, :, None] > 0) & (b[:, None] > 0)
    if inputs.entries is not None:
        listed = build_cost(inputs, static)
        assert isinstance(listed, ListedCost)
        cost, is_live = inputs.entries[:, None], listed.between(a > 0, b > 0)[:, None]
    if cost is not None and is_live is not None:
        is_computed = inputs.error[:, None, None] != 0
        found += [
            anywhere(
                ~cost.isfinite() & is_live & is_computed,
                "x or y has a NaN or infinite point; keep them finite",
            ),
            anywhere(
                cost.isnan() & is_live, "cost has a NaN; look for its source, or give padding a weight of 0"
            ),
            anywhere((cost == -INF) & is_live, "cost has a -inf; a pair is forbidden by +inf"),
        ]
    masses = given.a.sum(-1), given.b.sum(-1)
    totals = constraints_of(given._replace(a=masses[0][:, None], b=masses[1][:, None]))
    if inputs.rho_rows is None and inputs.rho_columns is None:
        remedy = "mass is negative or exceeds the sum of a or b; lower it"
        if inputs.mass is None:
            remedy = "a and b have unequal sums; normalise them, or pass unbalanced= or mass="
        found.append(Diagnosis(~totals.fits(*masses, static.mass_slack), remedy))
    return found
