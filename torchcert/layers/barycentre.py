"""Wasserstein barycentres on a fixed support."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, Unpack

from torch import Tensor

from .._core.conversion import as_tensor, is_sparse
from .._problems.barycentre.operation import SolveBarycentre
from .._problems.barycentre.records import Inputs, StaticOptions
from ..costs import Grid, PointCloud, SparseCost
from ..result import Result, _register
from ._calls.arguments import Arguments
from ._calls.hints import naming_reg
from ._transport.geometry import Purpose, Side, flatten_image, read_grid, read_transport
from .base import CertifiedLayer, Options, Stored, _number

__all__ = ["BarycentreResult", "WassersteinBarycentre"]


@_register
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BarycentreResult(Result):
    """The :class:`Result` of :class:`WassersteinBarycentre`. Its `distance` bounds the barycentre's L1 error.

    Attributes:
        barycentre: A histogram on the cost's columns, `(..., m)`.
        g: A float64 potential for each measure, `(..., measures, m)`, which serves as a warm start. It
            carries no gradient.

    Example:
        >>> import torch, torchcert as tc
        >>> result = tc.WassersteinBarycentre(0.05)(torch.rand(6, 4), torch.rand(3, 6))
        >>> result.barycentre.shape, result.g.shape
        (torch.Size([4]), torch.Size([3, 4]))
    """

    _warm_starts = ("g",)

    barycentre: Tensor
    g: Tensor


class WassersteinBarycentre(CertifiedLayer):
    r"""The average of several histograms under a transport cost.

    .. math::
        \min_q \; \sum_k w_k \min_{P 1 = a_k, \; P^T 1 = q} \langle C, P \rangle - \mathrm{reg} \cdot H(P)

    The plain entropy `H` stands in place of the KL divergence of :class:`EntropicOT`, which makes the
    problem convex in `q`.

    Call it as `layer(cost, histograms)`. It returns a :class:`BarycentreResult`, with the `barycentre`, the
    `value`, and the bounds `lower` and `upper`.

    Args:
        reg: The weight of the entropy, in the cost's units: a positive number or tensor.
        **options: Those of :class:`CertifiedLayer`. The common ones are `tol=None` (the gap to reach),
            `max_iter=20000`, and `on_fail="warn"` (or `"raise"` or `"ignore"`, if a solve falls short).

    Example:
        >>> import torch, torchcert as tc
        >>> ends = torch.eye(9)[[0, 8]]  # all the mass on the left, and all on the right
        >>> tc.WassersteinBarycentre(0.01)(tc.Grid((9,)), ends).barycentre.argmax()
        tensor(4)
    """

    _shown = ("reg",)
    _input_ranks = (2, 2, 1)
    reg: float | Tensor

    @naming_reg
    def __init__(self, reg: float | Tensor, **options: Unpack[Options]) -> None:
        super().__init__(**options)
        self._configure(reg=reg)
        self._check_options()

    def _option(self, name: str, value: Any) -> Stored | None:
        return {name: _number(name, value, positive=True)} if name == "reg" else super()._option(name, value)

    def _check_options(self) -> None:
        super()._check_options()
        if not self.adaptive:
            raise ValueError("The paper's fixed weight does not cover barycentres; leave adaptive on.")

    def forward(
        self, cost: Any, histograms: Any, weights: Any = None, *, init: Any = None, reg: Any = None
    ) -> BarycentreResult:
        """Average a batch of sets of histograms.

        Args:
            cost: A finite tensor `(..., n, m)`, a :class:`PointCloud` or a :class:`Grid`. The barycentre lies
                on its columns.
            histograms: `(..., measures, n)`. Each is rescaled to a total of 1.
            weights: The weight of each histogram, `(..., measures)`. By default they are equal, with a total
                of 1.
            init: A warm start: an earlier result, or its `g`.
            reg: A value that replaces the layer's `reg` for this call.
        """
        return self._run(cost, histograms, weights, "init", init, reg)

    def certify(
        self, cost: Any, histograms: Any, weights: Any = None, *, candidate: Any, reg: Any = None
    ) -> BarycentreResult:
        """Bound the optimum from a `candidate`, which is a result or its `g`, without solving.

        The other arguments are those of :meth:`forward`. The bounds are differentiable in `g`.
        """
        return self._run(cost, histograms, weights, "candidate", candidate, reg)

    def _run(
        self, cost: Any, histograms: Any, weights: Any, role: str, given: Any, reg: Any
    ) -> BarycentreResult:
        arguments, image, certify = Arguments(), False, role == "candidate"
        if isinstance(cost, Grid):
            histograms, image = flatten_image("histograms", histograms, cost)
            histograms = arguments.read("histograms", histograms, ("measures", math.prod(cost.shape)))
            geometry = read_grid(arguments, cost)
        else:
            if isinstance(cost, PointCloud) and cost.stream:
                raise ValueError("A barycentre stores its cost; drop stream=True, or use a tc.Grid.")
            if isinstance(cost, SparseCost):
                raise TypeError(
                    "A barycentre stores its cost; pass a dense matrix in place of the SparseCost."
                )
            cost = as_tensor("cost", cost) if is_sparse(cost) else cost
            stored = dataclasses.replace(cost, stream=False) if isinstance(cost, PointCloud) else cost
            geometry = read_transport(arguments, stored, Side(), Side(), Purpose())[0]
            geometry = geometry.with_absolute_error()
            histograms = arguments.read("histograms", histograms, ("measures", geometry.rows))
        count = histograms.shape[-2]
        weights, reg = (
            arguments.vector("weights", weights, count, 1 / count),
            arguments.scalar("reg", self.reg if reg is None else _number("reg", reg, positive=True)),
        )
        inputs = Inputs(
            histograms.double(), weights, reg, self._tolerance(arguments), geometry.error, geometry.cost
        )
        if given is not None or certify:
            g = given.g if isinstance(given, BarycentreResult) else given
            g = arguments.read(role, g, (count, geometry.columns), data=False)
            inputs = inputs._replace(init=g if certify else g.detach())
        static = StaticOptions(certify, geometry.grid)
        outcome = self._solve(SolveBarycentre(self._settings(arguments, certify), static), arguments, inputs)
        barycentre, g = outcome.solution
        barycentre = barycentre.unflatten(-1, cost.shape) if image else barycentre
        return self._result(BarycentreResult, arguments, outcome, certify, barycentre=barycentre, g=g)
