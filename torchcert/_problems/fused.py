"""Read what a certifying kernel has found."""

from collections.abc import Callable

from torch import Tensor

from .._kernels.tasks import Certified, Ending
from .._solve.certificate import Outcome, Solution
from .._solve.certified import Fused, Inputs, Rest


def as_outcome(
    certified: Certified, solution: Solution, resumed: Callable[[Tensor], Inputs]
) -> Fused[Inputs, Solution] | None:
    """`resumed` gives the inputs with the kernel's candidates, for the instances whose search has begun."""
    judged, endings = certified.judged, certified.endings
    if endings == {Ending.UNUSUAL}:
        return None
    outcome, rest = Outcome(solution, *judged), None
    if max(endings) > Ending.MAX_ITER:
        rest = Rest(
            (judged.status > Ending.MAX_ITER).nonzero()[:, 0], resumed(judged.status == Ending.UNFINISHED)
        )
    return Fused(outcome, endings == {Ending.CONVERGED}, rest)
