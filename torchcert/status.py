"""How a solve can end."""

from enum import IntEnum


class Status(IntEnum):
    """Why the solver stopped on an instance; compare with `result.status`.

    - `CONVERGED`: `gap <= tol`.
    - `MAX_ITER`: the steps ran out first.
    - `PRECISION_LIMIT`: rounding or a kink in `f` keeps the gap above `tol`, so the solve ended early.
    - `INFEASIBLE`: no feasible point exists; both bounds are `inf`.
    - `INVALID_INPUT`: the instance holds values outside the problem's domain; its outputs are NaN.
    - `UNSOLVED`: the instance needs the host, and `wait=False` forbids that. Its bounds are infinite, and its
      solution and its gradient are zeros.
    - `UNBOUNDED`: the objective falls without end; both bounds are `-inf`.
    """

    CONVERGED = 0
    MAX_ITER = 1
    PRECISION_LIMIT = 2
    INFEASIBLE = 3
    INVALID_INPUT = 4
    UNSOLVED = 5
    UNBOUNDED = 6


class ConvergenceWarning(UserWarning):
    """Some instance was not certified to its tolerance, or a backward solve fell short."""


class ConvergenceError(RuntimeError):
    """What `on_fail="raise"` raises in place of a `ConvergenceWarning`."""
