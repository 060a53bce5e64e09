"""What a call says: once that it is compiling, and once that some instances are not certified."""

import logging
import threading
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

from ..status import ConvergenceError, ConvergenceWarning, Status
from .settings import Settings

_REMEDIES = {
    Status.MAX_ITER: "raise max_iter or tol, or regularise more",
    Status.PRECISION_LIMIT: "raise tol, or pass float64 inputs near unit scale",
    Status.INFEASIBLE: "the allowed pairs cannot carry the weights; allow more pairs or use unbalanced=",
}
_MOST_LISTED = 3

CALL = threading.local()
"""Its `settings` are those of the call that this thread is in.

`told` is the advice that its layer has given.
"""

_announced: set[str] = set()


def note_compilation(processor: str = "CPU") -> None:
    settings = getattr(CALL, "settings", None)
    caller = "this call" if settings is None else f"{settings.layer} in {settings.dtype}"
    if processor + caller not in _announced:
        _announced.add(processor + caller)
        logging.getLogger("torchcert").warning(
            "torchcert is compiling %s kernels for %s. That takes seconds, and they are cached on disk.",
            processor,
            caller,
        )


class BackendRetired(RuntimeError):
    """A kernel has failed to load. Its back end is now left out, so the operation can be run again."""


class Diagnosis(NamedTuple):
    """A cause of failure that the status does not tell, with the remedy to give in place of the usual one."""

    instances: Tensor
    remedy: str


class Failures(NamedTuple):
    status: Tensor
    gap: Tensor
    tol: Tensor


class Explanations(NamedTuple):
    """The functions are called only when there is something to explain."""

    valid_input: str
    """All that the inputs have to meet, for an invalid instance that none of the `faults` fits."""
    faults: Callable[[], Sequence[Diagnosis]]
    diagnoses: Callable[[], Sequence[Diagnosis]] = tuple


def complain(on_fail: str, message: str) -> None:
    if on_fail == "raise":
        raise ConvergenceError(message)
    if on_fail == "warn":
        warnings.warn(message, ConvergenceWarning, stacklevel=2)


def advise(settings: Settings, message: str) -> None:
    """Of a problem that is solved as posed, though hardly as meant. A layer gives each message once."""
    told = getattr(CALL, "told", None)
    if settings.on_fail != "ignore" and not settings.quiet and message not in (told or ()):
        warnings.warn(f"{settings.layer}: {message}", UserWarning, stacklevel=2)
        if told is not None:
            told.add(message)


def report(failures: Failures, settings: Settings, explanations: Explanations) -> None:
    """Warn or raise about every instance that has not converged."""
    status, gap, tol = failures
    if settings.on_fail == "ignore" or settings.quiet or not bool(status.any()):
        return
    failed, invalid = status != Status.CONVERGED, status == Status.INVALID_INPUT
    gaps, tolerances = gap[failed], tol[failed]
    worst, causes, unexplained = int(gaps.argmax()), [], failed
    for instances, remedy in explanations.faults() if bool(invalid.any()) else ():
        if rows := (unexplained & invalid & instances).nonzero()[:, 0].tolist():
            causes.append(f"{len(rows)} INVALID_INPUT: in {_listed(rows)}, {remedy}")
            unexplained = unexplained & ~(invalid & instances)
    for instances, remedy in (*explanations.diagnoses(), (failed, "")):
        codes, unexplained = status[unexplained & instances], unexplained & ~instances
        for code in map(Status, codes.unique().tolist()):
            advice = remedy or _REMEDIES.get(code, explanations.valid_input)
            if not settings.finish and code < Status.INFEASIBLE:
                advice += ", or leave finish on"
            causes.append(f"{int((codes == code).sum())} {code.name}: {advice}")
    complain(
        settings.on_fail,
        f"{settings.layer}: {len(gaps)} of {len(failed)} instances not certified; worst gap "
        f"{float(gaps[worst]):.3g} against tol {float(tolerances[worst]):.3g}. {'. '.join(causes)}. "
        "The bounds still hold.",
    )


def _listed(rows: list[int]) -> str:
    """By their places in the flattened batch."""
    shown = ", ".join(map(str, rows[:_MOST_LISTED])) + " and more" * (len(rows) > _MOST_LISTED)
    return f"instance{'s' * (len(rows) > 1)} {shown}"
