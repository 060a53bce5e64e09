"""Read what a certifying kernel has found."""

from collections.abc import Callable

from torch import Tensor

from .._driver.certificate import Outcome, Solution
from .._kernels.tasks import Ending, KernelResult
from .._ops.certified import Fused, Inputs, Rest


def as_outcome(
    certified: KernelResult, solution: Solution, resumed: Callable[[Tensor], Inputs]
) -> Fused[Inputs, Solution] | None:
    """`resumed` gives the inputs with the kernel's candidates, for the instances whose search has begun."""
    outcomes, endings = certified.outcomes, certified.endings
    if endings == {Ending.UNUSUAL}:
        return None
    outcome, rest = Outcome(solution, *outcomes), None
    if max(endings) > Ending.MAX_ITER:
        rest = Rest(
            (outcomes.status > Ending.MAX_ITER).nonzero()[:, 0], resumed(outcomes.status == Ending.UNFINISHED)
        )
    return Fused(outcome, endings == {Ending.CONVERGED}, rest)
