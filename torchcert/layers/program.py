"""Quadratic and linear programs."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Unpack

import torch
from torch import Tensor

from .._core.conversion import exact_double, is_array, is_sparse, sparse_entries
from .._driver.certificate import Outcome
from .._problems.program.candidates import completed
from .._problems.program.gradients import solve_differentiably
from .._problems.program.operation import SolveProgram
from .._problems.program.records import Inputs, Solution, StaticOptions
from ..methods import State
from ..result import Result, _register
from ._calls.arguments import Arguments
from .base import CertifiedLayer, Options, Stored, _is_zero, _number

__all__ = ["ProgramResult", "QuadraticProgram"]


@_register
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ProgramResult(Result):
    """The :class:`Result` of :class:`QuadraticProgram`.

    If `Q` is definite, its `distance` bounds the L2 error of `x`.

    Attributes:
        x: The solution, `(..., n)`.
        inequality_duals: The multipliers `u >= 0` of `G x <= h`, `(..., m)`.
        equality_duals: The multipliers `v` of `A x = b`, `(..., p)`. Away from the limits and without an
            entropy, `Q x + q + G^T u + A^T v = 0`.
        backward_error: In float64. The bounds hold for data that differ from those given by at most this,
            relative to the terms of each row. At 0 they hold for the data as given.

    Example:
        >>> import torch, torchcert as tc
        >>> result = tc.QuadraticProgram()(None, [1.0, 2.0], A=[[1.0, 1.0]], b=[1.0], lo=0, hi=2)
        >>> result.x, result.equality_duals
        (tensor([1., 0.]), tensor([-1.]))
    """

    _proofs = ("backward_error",)

    x: Tensor
    inequality_duals: Tensor
    equality_duals: Tensor
    backward_error: Tensor


class QuadraticProgram(CertifiedLayer):
    r"""A convex quadratic or linear program.

    .. math::
        \min_x \; \tfrac{1}{2} x^T Q x + q^T x
        \quad \text{subject to} \quad G x \le h, \; A x = b, \; \mathrm{lo} \le x \le \mathrm{hi}

    Call it as `layer(Q, q, G, h, A, b)`. It returns a :class:`ProgramResult`, with `x`, `inequality_duals`,
    `equality_duals`, the `value`, and the bounds `lower` and `upper`.

    Args:
        entropy: A weight `t`: a number, or a positive tensor. It adds `t s log s` for the distance `s` to
            each finite limit, which makes the solution of a linear program a smooth function of `q`. Default:
            0.
        **options: Those of :class:`CertifiedLayer`. The common ones are `tol=None` (the gap to reach),
            `max_iter=20000`, and `on_fail="warn"` (or `"raise"` or `"ignore"`, if a solve falls short).

    Example:
        >>> import torch, torchcert as tc
        >>> result = tc.QuadraticProgram()(torch.eye(2), [-2.0, -1.0], G=[[1.0, 1.0]], h=[2.0])
        >>> result.x, result.inequality_duals
        (tensor([1.5000, 0.5000]), tensor([0.5000]))
    """

    _shown = ("entropy",)
    _input_ranks = (2, 1, 2, 1, 2, 1, 1, 1)
    entropy: float | Tensor

    def __init__(self, entropy: float | Tensor = 0.0, **options: Unpack[Options]) -> None:
        super().__init__(**options)
        self._configure(entropy=entropy)
        self._check_options()

    def _option(self, name: str, value: Any) -> Stored | None:
        if name == "entropy":
            return {name: _number(name, value, positive=False)}
        return super()._option(name, value)

    def forward(
        self,
        Q: Any,
        q: Any,
        G: Any = None,
        h: Any = None,
        A: Any = None,
        b: Any = None,
        lo: Any = None,
        hi: Any = None,
        *,
        init: Any = None,
    ) -> ProgramResult:
        """Solve a batch of programs. By default there are no constraints.

        Any matrix may be shared by the batch, or be sparse, from torch or SciPy.

        Args:
            Q: A positive semidefinite matrix `(..., n, n)`, of which only the symmetric part counts. `None`
                gives a linear program.
            q: The linear term, `(..., n)`.
            G: The rows of the inequalities, `(..., m, n)`.
            h: Their right-hand sides: a number, or `(..., m)`. An infinite entry lifts its constraint.
            A: The rows of the equations, `(..., p, n)`.
            b: Their right-hand sides: a number, or `(..., p)`.
            lo: The lower limits of `x`: a number, or `(..., n)`. They may be infinite.
            hi: The upper limits, likewise.
            init: A warm start: an earlier result, `x`, or `(x, inequality_duals, equality_duals)`.
        """
        arguments, inputs = self._read(Q, q, G, h, A, b, lo, hi)
        if init is not None:
            x, duals = _read_point(arguments, "init", init, inputs)
            duals = arguments.constant(0.0, inputs.row_count()) if duals is None else duals
            inputs = inputs._replace(init=x.detach(), init_duals=duals.detach())
        operation, flat = self._operation(arguments, False), arguments.flat(inputs, SolveProgram.ranks)
        return self._present(arguments, inputs, solve_differentiably(operation, flat), False)

    def certify(
        self,
        Q: Any,
        q: Any,
        G: Any = None,
        h: Any = None,
        A: Any = None,
        b: Any = None,
        lo: Any = None,
        hi: Any = None,
        *,
        candidate: Any,
    ) -> ProgramResult:
        """Bound the optimum from a solution that you supply.

        The result's `gap`, `lower` and `upper` are differentiable in the candidate. The other arguments are
        those of :meth:`forward`.

        Args:
            candidate: A result, `x`, or `(x, inequality_duals, equality_duals)`. `x` is first projected onto
                the constraints, and missing duals come from one projected gradient step.
        """
        arguments, inputs = self._read(Q, q, G, h, A, b, lo, hi)
        x, duals = _read_point(arguments, "candidate", candidate, inputs)
        flat = arguments.flat(inputs._replace(init=x, init_duals=duals), SolveProgram.ranks)
        operation = self._operation(arguments, True)
        return self._present(arguments, inputs, operation(completed(operation, flat)), True)

    def states(self, Q: Any, q: Any, *constraints: Any, **named: Any) -> Iterator[State]:
        """The method's states, without end. Points list the duals and a copy of `x`, at unit scale."""
        arguments, inputs = self._read(Q, q, *constraints, **named)
        return self._operation(arguments, False).states(arguments.flat(inputs, SolveProgram.ranks))

    def _read(
        self,
        Q: Any,
        q: Any,
        G: Any = None,
        h: Any = None,
        A: Any = None,
        b: Any = None,
        lo: Any = None,
        hi: Any = None,
    ) -> tuple[Arguments, Inputs]:
        arguments = Arguments(may_be_empty=True)
        if isinstance(Q, Tensor) and not isinstance(q, Tensor):
            arguments.device, arguments.first = Q.device, "Q"
        q = exact_double(arguments.read("q", q, ("n",)))
        if (n := q.shape[-1]) == 0:
            raise ValueError(f"q has shape {tuple(q.shape)}, but only a batch may be empty.")
        Q, Q_places = (None, None) if Q is None else _read_matrix(arguments, "Q", Q, n, n)
        G, h, G_places = _read_rows(arguments, ("G", "h"), G, h, n)
        A, b, A_places = _read_rows(arguments, ("A", "b"), A, b, n)
        lo = None if lo is None else _read_vector(arguments, "lo", lo, n)
        hi = None if hi is None else _read_vector(arguments, "hi", hi, n)
        entropy = None if _is_zero(self.entropy) else arguments.scalar("entropy", self.entropy)
        places = Q_places, G_places, A_places
        return arguments, Inputs(
            q, self._tolerance(arguments), Q, G, h, A, b, lo, hi, entropy, None, None, *places
        )

    def _operation(self, arguments: Arguments, certify: bool) -> SolveProgram:
        # Narrower data are exact in float32, and their own rounding would excuse errors beyond the promise.
        is_double = all([own == torch.float64 for own in arguments.precisions])  # noqa: C419
        precision = torch.finfo(torch.float64 if is_double else torch.float32).eps
        return SolveProgram(self._settings(arguments, certify), StaticOptions(certify, precision))

    def _present(
        self, arguments: Arguments, inputs: Inputs, outcome: Outcome[Solution], certify: bool
    ) -> ProgramResult:
        outcome = arguments.unflatten(outcome)
        x, duals = (own.to(arguments.dtype) for own in outcome.solution[:2])
        return self._result(
            ProgramResult,
            arguments,
            outcome,
            certify,
            x=x,
            inequality_duals=duals[..., inputs.equations() :],
            equality_duals=duals[..., : inputs.equations()],
            backward_error=outcome.solution.backward_error,
        )


def _read_rows(
    arguments: Arguments, names: tuple[str, str], matrix: Any, rhs: Any, n: int
) -> tuple[Tensor | None, Tensor | None, Tensor | None]:
    """qpth's callers pass an empty tensor for what is absent."""
    is_absent = [own is None or (isinstance(own, Tensor) and own.shape == (0,)) for own in (matrix, rhs)]
    shape: tuple[int, ...] = (
        () if is_absent[0] else matrix.shape if is_array(matrix) else arguments.hold(names[0], matrix).shape
    )
    if (is_absent[0] and is_absent[1]) or (len(shape) > 1 and shape[-2] == 0 and is_absent[1]):
        return None, None, None
    if is_absent[0] or is_absent[1]:
        raise ValueError(f"{names[is_absent[0]]} needs {names[is_absent[1]]}; pass both, or neither.")
    values, places = _read_matrix(arguments, names[0], matrix, "rows", n)
    return values, _read_vector(arguments, names[1], rhs, shape[-2]), places


def _read_vector(arguments: Arguments, name: str, value: Any, length: int) -> Tensor:
    """A single number stands for every entry."""
    if isinstance(value, (int, float)):
        return arguments.constant(value, length)
    tensor = arguments.hold(name, value)
    return exact_double(
        arguments.read(name, tensor if tensor.dim() else tensor.expand(length), (length,), data=False)
    )


def _read_matrix(
    arguments: Arguments, name: str, matrix: Any, rows: int | str, n: int
) -> tuple[Tensor, Tensor | None]:
    """A batch of sparse matrices gets the places that any of them has."""
    if not is_sparse(matrix):
        return exact_double(arguments.read(name, matrix, (rows, n))), None
    shape = tuple(matrix.shape)
    if len(shape) < 2 or shape[-1] != n or rows not in ("rows", shape[-2]):
        raise ValueError(f"{name} must have shape (..., {rows}, {n}), not {shape}.")
    indices, values = sparse_entries(name, matrix)
    values = exact_double(arguments.hold(name, values))
    indices, batch = indices.to(values.device), shape[:-2]
    if not batch:
        return values[None], indices
    arguments.broadcast(name, batch)
    places, slots = (indices[-2] * n + indices[-1]).unique(return_inverse=True)
    spread = values.new_zeros(*batch, len(places)).index_put((*indices[:-2], slots), values)
    return spread[..., None, :], torch.stack([places // n, places % n])


def _read_point(arguments: Arguments, name: str, point: Any, inputs: Inputs) -> tuple[Tensor, Tensor | None]:
    """`x`, and the duals if there are any."""
    if isinstance(point, ProgramResult):
        point = point.x, point.inequality_duals, point.equality_duals
    n = inputs.q.shape[-1]
    if not isinstance(point, tuple) or not point or isinstance(point[0], (int, float)):
        return arguments.read(name, point, (n,), data=False).double(), None
    if len(point) != 3:
        raise ValueError(f"{name} must be a result, x, or (x, inequality_duals, equality_duals).")
    labels = name, f"{name}'s inequality_duals", f"{name}'s equality_duals"
    x, u, v = (
        arguments.constant(0.0, length)
        if own is None
        else arguments.read(label, own, (length,), data=False).double()
        for label, own, length in zip(labels, point, (n, inputs.inequalities(), inputs.equations()))
    )
    return x, torch.cat([arguments.per_instance(v, 1), arguments.per_instance(u, 1)], -1)
