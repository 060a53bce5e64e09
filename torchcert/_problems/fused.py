"""Tell a certifying kernel how far to go, and read what it has found."""

from collections.abc import Callable

from torch import Tensor

from .._core.records import named
from .._core.settings import Settings
from .._core.streams import forbids_waiting
from .._driver.certificate import Outcome, Solution
from .._kernels.tasks import Ending, Fallback, KernelGradient, KernelResult, Limits
from .._ops.certified import Fused, Inputs, Pulled, Rest

_BACKWARD_STEPS = 200
"""A linear system that takes more is left to the host, if that is waiting."""


def limits(
    settings: Settings, like: Tensor, budget: int, may_finish: bool = False, may_sharpen: bool = False
) -> Limits:
    """The driver takes over after `budget` steps. Without it, the kernel takes all that are allowed."""
    if not forbids_waiting(settings, like):
        return Limits(budget, settings.max_iter, may_finish, may_sharpen)
    fallback = Fallback.ROUGH if settings.on_fail == "ignore" else Fallback.NAN
    return Limits(settings.max_iter, settings.max_iter, may_finish, may_sharpen, fallback)


def backward_limits(settings: Settings, like: Tensor) -> Limits:
    return limits(settings._replace(max_iter=10 * _BACKWARD_STEPS), like, _BACKWARD_STEPS)


def as_pulled(found: KernelGradient | None) -> Pulled | None:
    return None if found is None else Pulled(named(found.gradient), found.left)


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
