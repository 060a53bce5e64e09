"""How a solve can end."""

from enum import IntEnum


class Status(IntEnum):
    """Why the solver stopped on an instance. `result.status` holds these codes.

    Attributes:
        CONVERGED: The gap is at most `tol`.
        MAX_ITER: The steps ran out first.
        PRECISION_LIMIT: Rounding, or a kink in `f`, keeps the gap above `tol`, so the solve ended early.
        INFEASIBLE: There is no feasible point. Both bounds are `inf`.
        INVALID_INPUT: The instance holds values that the problem does not allow. Its outputs are NaN.
        UNSOLVED: The instance needs the host, and `wait=False` forbids that. Its bounds are infinite, and its
            solution and its gradient are zeros.
        UNBOUNDED: The objective falls without end. Both bounds are `-inf`.

    Example:
        >>> import torch, torchcert as tc
        >>> games = torch.tensor([[[1.0]], [[torch.nan]]])
        >>> tc.ZeroSumGame(on_fail="ignore")(games).status == tc.Status.INVALID_INPUT
        tensor([False,  True])
    """

    CONVERGED = 0
    MAX_ITER = 1
    PRECISION_LIMIT = 2
    INFEASIBLE = 3
    INVALID_INPUT = 4
    UNSOLVED = 5
    UNBOUNDED = 6


class ConvergenceWarning(UserWarning):
    """Some instance was not certified to its tolerance, or a backward solve fell short.

    Example:
        >>> import torch, torchcert as tc
        >>> import warnings
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     result = tc.EntropicOT(0.001, max_iter=1)(torch.rand(50, 50))
        >>> caught[0].category is tc.ConvergenceWarning
        True
    """


class ConvergenceError(RuntimeError):
    """What a layer with `on_fail="raise"` raises in place of a :class:`ConvergenceWarning`.

    Example:
        >>> import torch, torchcert as tc
        >>> try:
        ...     tc.EntropicOT(0.001, max_iter=1, on_fail="raise")(torch.rand(50, 50))
        ... except tc.ConvergenceError:
        ...     print("not certified")
        not certified
    """
