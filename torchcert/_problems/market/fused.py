"""Hand a smoothed market with free prices to a kernel, forward or backward."""

from ..._core.batch import batch_size
from ..._core.settings import Settings
from ..._driver.certificate import Outcome
from ..._driver.loop import FIRST_BUDGET
from ..._kernels import Kernels
from ..._kernels.tasks import MarketGiven, MarketSeeds
from ..._ops.certified import Fused, Pulled
from ..fused import as_outcome, as_pulled, backward_limits, limits
from .records import Cotangents, Inputs, Solution


def is_free(inputs: Inputs) -> bool:
    return inputs.penalty is None and inputs.lowest is None


def solve_fused(
    kernels: Kernels, inputs: Inputs, size: int, settings: Settings
) -> Fused[Inputs, Solution] | None:
    """The driver starts afresh on what the kernel leaves."""
    given = MarketGiven(*inputs[:5], None if inputs.init is None else inputs.init.double())
    certified = kernels.certify_market(
        given, size, settings.dtype, limits(settings, inputs.tol, FIRST_BUDGET)
    )
    return None if certified is None else as_outcome(certified, Solution(*certified.found), lambda _: inputs)


def pull_back_fused(
    kernels: Kernels, inputs: Inputs, outcome: Outcome[Solution], cotangents: Cotangents, settings: Settings
) -> Pulled | None:
    seeds: MarketSeeds = MarketSeeds._make(
        [*inputs[:5], outcome.status, outcome.solution.log_prices, *cotangents]
    )
    return as_pulled(
        kernels.pull_back_market(seeds, batch_size(seeds), backward_limits(settings, inputs.tol))
    )
