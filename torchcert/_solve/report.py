"""The one message that a call gives when instances are not certified."""

import warnings

from ..status import ConvergenceError, ConvergenceWarning, Status
from .batch import Tensors
from .settings import Settings

_REMEDIES = {
    Status.MAX_ITER: "raise max_iter or tol, or regularise more",
    Status.PRECISION_LIMIT: "raise tol, or pass float64 inputs near unit scale",
    Status.INFEASIBLE: "the allowed pairs cannot carry the weights; allow more pairs or use unbalanced=",
}


def complain(on_fail: str, message: str) -> None:
    if on_fail == "raise":
        raise ConvergenceError(message)
    if on_fail == "warn":
        warnings.warn(message, ConvergenceWarning, stacklevel=2)


def report(outputs: Tensors, settings: Settings, valid_input: str) -> None:
    """Warn or raise about every instance that has not converged; `valid_input` says what is allowed."""
    if settings.on_fail == "ignore" or settings.quiet or bool(outputs["converged"].all()):
        return
    failed = ~outputs["converged"]
    gaps, tolerances, codes = (outputs[name][failed] for name in ("gap", "tol", "status"))
    worst = int(gaps.argmax())
    causes = [
        f"{int((codes == code).sum())} {Status(code).name}: {_REMEDIES.get(Status(code), valid_input)}"
        for code in codes.unique().tolist()
    ]
    complain(
        settings.on_fail,
        f"{settings.layer}: {len(gaps)} of {len(failed)} instances not certified; worst gap "
        f"{float(gaps[worst]):.3g} against tol {float(tolerances[worst]):.3g}. {'. '.join(causes)}. "
        "The bounds still hold.",
    )
