"""Linear assignment, also known as Hungarian or bipartite matching."""

from dataclasses import dataclass
from typing import Any, Unpack

import torch
from torch import Tensor

from .._problems.assignment.operation import SolveAssignment
from .._problems.assignment.records import Inputs, StaticOptions
from ..result import Result, _register
from ._calls.arguments import Arguments
from .base import CertifiedLayer, Options, repeatable

__all__ = ["Assignment", "AssignmentResult"]


@_register
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AssignmentResult(Result):
    """The :class:`Result` of :class:`Assignment`.

    Its `value` is the sum of the matched costs, and `finishing_steps` counts augmenting paths.

    Attributes:
        col_of_row: Each row's partner, `(..., n)`, or -1 if it has none.
        row_of_col: Each column's partner, `(..., m)`, or -1 if it has none.

    Example:
        >>> import torch, torchcert as tc
        >>> tc.Assignment()([[4, 1, 3], [2, 0, 5]]).row_of_col
        tensor([ 1,  0, -1])
    """

    col_of_row: Tensor
    row_of_col: Tensor


class Assignment(CertifiedLayer):
    r"""The cheapest one-to-one matching of the rows and the columns of a cost matrix.

    .. math::
        \min_{\sigma \text{ one-to-one}} \; \sum_i C_{i, \sigma(i)}

    Every point of the smaller side gets a partner. Call it as `layer(cost)`. It returns an
    :class:`AssignmentResult`, with `col_of_row`, `row_of_col`, the `value`, and the bounds `lower` and
    `upper`.

    Args:
        **options: Those of :class:`CertifiedLayer`, such as `tol=None` and `on_fail="warn"`. The solver is
            combinatorial, so it takes no `method` or `finish`, and `max_iter` never stops it.

    Example:
        >>> import torch, torchcert as tc
        >>> result = tc.Assignment()([[4, 1, 3], [2, 0, 5]])
        >>> result.col_of_row, result.value
        (tensor([1, 0]), tensor(3.))
    """

    _input_ranks = (2, 1, 1)

    def __init__(self, **options: Unpack[Options]) -> None:
        for name in {"method", "finish"} & options.keys():
            raise TypeError(
                f"Assignment has no {name}=, since it is solved by augmenting paths alone; drop it."
            )
        super().__init__(**options)

    @repeatable
    def forward(self, cost: Any, row_mask: Any = None, col_mask: Any = None) -> AssignmentResult:
        """Match a batch of cost matrices. A side may be empty.

        Args:
            cost: `(..., n, m)`. A cost of `inf` forbids a pair.
            row_mask: Booleans `(..., n)` that are `False` at padding, whose costs may be anything. By default
                there is no padding.
            col_mask: The same for the columns, `(..., m)`.
        """
        return self._run(*self._read(cost, row_mask, col_mask))

    def certify(
        self, cost: Any, row_mask: Any = None, col_mask: Any = None, *, candidate: Any
    ) -> AssignmentResult:
        """Bound how far a `candidate` is from the best matching. It is a result, or its `col_of_row`.

        `upper` is the candidate's cost, or `inf` if it is not a complete matching. `lower` takes a solve. The
        other arguments are those of :meth:`forward`.
        """
        arguments, inputs = self._read(cost, row_mask, col_mask)
        given = candidate.col_of_row if isinstance(candidate, AssignmentResult) else candidate
        columns = arguments.read("candidate", given, (inputs.cost.shape[-2],), data=False)
        if columns.is_floating_point():
            raise TypeError(f"candidate must hold each row's column or -1, as integers, not {columns.dtype}.")
        return self._run(arguments, inputs._replace(candidate=columns.to(torch.int64)))

    def _read(self, cost: Any, row_mask: Any, col_mask: Any) -> tuple[Arguments, Inputs]:
        arguments = Arguments(may_be_empty=True)
        matrix = arguments.read("cost", cost, ("n", "m"))
        rows = arguments.mask("row_mask", row_mask, matrix.shape[-2])
        columns = arguments.mask("col_mask", col_mask, matrix.shape[-1])
        return arguments, Inputs(arguments.widened(matrix), self._tolerance(arguments), rows, columns)

    def _run(self, arguments: Arguments, inputs: Inputs) -> AssignmentResult:
        certify = inputs.candidate is not None
        outcome = self._solve(
            SolveAssignment(self._settings(arguments, certify), StaticOptions(certify)), arguments, inputs
        )
        col_of_row, row_of_col = outcome.solution
        return self._result(
            AssignmentResult, arguments, outcome, certify, col_of_row=col_of_row, row_of_col=row_of_col
        )
