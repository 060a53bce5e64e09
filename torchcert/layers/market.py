"""Linear Fisher markets."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Unpack

from torch import Tensor

from .._core.conversion import as_tensor
from .._problems.market.operation import SolveMarket
from .._problems.market.records import Inputs, StaticOptions
from ..methods import State
from ..result import Result, _register
from ._calls.arguments import Arguments
from .base import CertifiedLayer, Options, Stored, _is_zero, _number

__all__ = ["FisherMarket", "MarketResult"]


@_register
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MarketResult(Result):
    """The :class:`Result` of :class:`FisherMarket`.

    Given a `penalty`, its `distance` bounds the L2 error of the logarithms of the prices.

    Attributes:
        prices: The price of a unit of each good, `(..., goods)`. It is 0 for a good that nobody wants, or
            that has no supply.
        allocation: How much of each good each buyer gets, `(..., buyers, goods)`. It never exceeds a supply.

    Example:
        >>> import torch, torchcert as tc
        >>> tc.FisherMarket()([[2, 1], [1, 2]]).allocation.round()
        tensor([[1., 0.],
                [0., 1.]])
    """

    prices: Tensor
    allocation: Tensor


class FisherMarket(CertifiedLayer):
    r"""The prices at which buyers with budgets and linear utilities buy up all the goods.

    .. math::
        \min_\mu \; \sum_j s_j e^{\mu_j} + d \sum_i B_i \log \sum_j e^{(\log v_{ij} - \mu_j) / d}
        + \sum_i (B_i \log B_i - B_i)

    Here `mu` holds the logarithms of the prices, `s` the supplies, `B` the budgets and `v` the valuations.

    Call it as `layer(valuations, budgets, supplies)`. It returns a :class:`MarketResult`, with the `prices`,
    the `allocation`, the `value`, and the bounds `lower` and `upper`.

    Args:
        smoothing: `d`, which softens each buyer's choice: a number, or a positive tensor. At the default of
            0, the value is the Eisenberg-Gale optimum `sum_i B_i log u_i`.
        price_bounds: The `(lowest, highest)` prices, each a number or `(..., goods)`. Default: `None`.
        penalty: The weight of an added term `|mu - log reference_prices|^2 / 2`. Default: 0.
        reference_prices: The prices that the penalty pulls towards, `(..., goods)`. Default: `None`.
        **options: Those of :class:`CertifiedLayer`. The common ones are `tol=None` (the gap to reach),
            `max_iter=20000`, and `on_fail="warn"` (or `"raise"` or `"ignore"`, if a solve falls short).

    Example:
        >>> import torch, torchcert as tc
        >>> result = tc.FisherMarket()([[8, 4, 2], [2, 6, 5]], budgets=[60, 40])
        >>> result.prices
        tensor([52.1739, 26.0870, 21.7391])
    """

    _shown = ("smoothing", "lowest_price", "highest_price", "penalty", "reference_prices")
    _input_ranks = (2, 1, 1)
    smoothing: float | Tensor
    penalty: float | Tensor | None
    reference_prices: float | Tensor | None
    lowest_price: float | Tensor | None
    highest_price: float | Tensor | None

    def __init__(
        self,
        smoothing: float | Tensor = 0.0,
        *,
        price_bounds: tuple[Any, Any] | None = None,
        penalty: float | Tensor = 0.0,
        reference_prices: Any = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(**options)
        self._configure(
            smoothing=smoothing, reference_prices=reference_prices, penalty=penalty, price_bounds=price_bounds
        )
        self._check_options()

    @property
    def price_bounds(self) -> tuple[float | Tensor, float | Tensor] | None:
        """The lowest and highest prices, or `None` if they are free. It can be assigned."""
        lowest, highest = self.lowest_price, self.highest_price
        if lowest is None and highest is None:
            return None
        return 0.0 if lowest is None else lowest, math.inf if highest is None else highest

    def _option(self, name: str, value: Any) -> Stored | None:
        if name == "smoothing":
            return {name: _number(name, value, positive=False)}
        if name == "penalty":
            return self._penalty(value)
        if name in ("reference_prices", "lowest_price", "highest_price"):
            return {name: None if value is None else _prices(name, value, name != "lowest_price")}
        if name != "price_bounds":
            return super()._option(name, value)
        if value is None:
            return {"lowest_price": None, "highest_price": None}
        if not isinstance(value, (tuple, list)) or len(value) != 2:
            raise ValueError(f"price_bounds must be a pair (lowest, highest), not {value!r}.")
        return {
            "lowest_price": _prices(name, value[0], False),
            "highest_price": _prices(name, value[1], True),
        }

    def _penalty(self, value: Any) -> Stored:
        """A penalty of 0 is kept as `None`, and the default reference of 1 comes and goes with it."""
        penalty = 0.0 if value is None else _number("penalty", value, positive=False)
        reference, had_penalty = self.reference_prices, getattr(self, "penalty", None) is not None
        if not _is_zero(penalty):
            return {"penalty": penalty} | ({"reference_prices": 1.0} if reference is None else {})
        implied = had_penalty and (value is None or (isinstance(reference, float) and reference == 1))
        return {"penalty": None, "reference_prices": None} if implied else {"penalty": None}

    def _check_options(self) -> None:
        super()._check_options()
        if self.penalty is None and self.reference_prices is not None:
            raise ValueError("reference_prices has no effect without a penalty; pass penalty= above 0.")
        lowest, highest = self.price_bounds or (0.0, math.inf)
        if (
            isinstance(lowest, float)
            and isinstance(highest, float)
            and (lowest > highest or lowest == math.inf)
        ):
            raise ValueError(
                f"price_bounds must be (lowest, highest) in that order, not {(lowest, highest)}."
            )

    def forward(
        self, valuations: Any, budgets: Any = None, supplies: Any = None, *, init: Any = None
    ) -> MarketResult:
        """Solve a batch of markets.

        Args:
            valuations: What a unit of each good is worth to each buyer, `(..., buyers, goods)`.
            budgets: `(..., buyers)`, and 1 by default. A zero is padding.
            supplies: `(..., goods)`, and 1 by default. A zero is padding.
            init: A warm start: an earlier result, or a guess of the prices.
        """
        arguments, inputs = self._read(valuations, budgets, supplies)
        if init is not None:
            prices = init.prices if isinstance(init, MarketResult) else init
            prices = arguments.read("init", prices, (inputs.supplies.shape[-1],), data=False)
            inputs = inputs._replace(init=prices.detach())
        return self._run(arguments, inputs, certify=False)

    def certify(
        self, valuations: Any, budgets: Any = None, supplies: Any = None, *, candidate: Any
    ) -> MarketResult:
        """Bound the value from a `candidate`, without solving: a result, prices, or `(prices, allocation)`.

        The result's `gap`, `lower` and `upper` are differentiable in the candidate. The other arguments are
        those of :meth:`forward`.
        """
        arguments, inputs = self._read(valuations, budgets, supplies)
        shape = tuple(inputs.valuations.shape[-2:])
        if isinstance(candidate, MarketResult):
            candidate = candidate.prices, candidate.allocation
        if (
            isinstance(candidate, tuple)
            and len(candidate) == 2
            and not isinstance(candidate[0], (int, float))
        ):
            candidate, allocation = candidate
            inputs = inputs._replace(
                candidate_allocation=arguments.read("candidate", allocation, shape, data=False)
            )
        prices = arguments.read("candidate", candidate, shape[1:], data=False)
        return self._run(arguments, inputs._replace(init=prices), certify=True)

    def states(self, valuations: Any, budgets: Any = None, supplies: Any = None) -> Iterator[State]:
        """The method's states, without end: `dual` is minus the log prices, and points are bids per good."""
        arguments, inputs = self._read(valuations, budgets, supplies)
        return self._operation(arguments, certify=False).states(arguments.flat(inputs, SolveMarket.ranks))

    def _read(self, valuations: Any, budgets: Any, supplies: Any) -> tuple[Arguments, Inputs]:
        arguments = Arguments()
        matrix = arguments.read("valuations", valuations, ("buyers", "goods"))
        buyers, goods = matrix.shape[-2:]
        budgets = arguments.vector("budgets", budgets, buyers, 1.0)
        supplies = arguments.vector("supplies", supplies, goods, 1.0)
        (lowest, highest), penalised = self.price_bounds or (None, None), self.penalty is not None
        reference = 1.0 if self.reference_prices is None and penalised else self.reference_prices
        return arguments, Inputs(
            arguments.widened(matrix),
            budgets,
            supplies,
            smoothing=arguments.scalar("smoothing", self.smoothing),
            penalty=arguments.scalar("penalty", self.penalty) if penalised else None,
            reference=_per_good(arguments, "reference_prices", reference, goods),
            lowest=_per_good(arguments, "price_bounds", lowest, goods),
            highest=_per_good(arguments, "price_bounds", highest, goods),
            tol=self._tolerance(arguments),
        )

    def _operation(self, arguments: Arguments, *, certify: bool) -> SolveMarket:
        return SolveMarket(
            self._settings(arguments, certify), StaticOptions(certify, _is_zero(self.smoothing))
        )

    def _run(self, arguments: Arguments, inputs: Inputs, *, certify: bool) -> MarketResult:
        outcome = self._solve(self._operation(arguments, certify=certify), arguments, inputs)
        solution = outcome.solution
        return self._result(
            MarketResult, arguments, outcome, certify, prices=solution.prices, allocation=solution.allocation
        )


def _per_good(arguments: Arguments, name: str, prices: float | Tensor | None, goods: int) -> Tensor | None:
    if not isinstance(prices, Tensor):
        return None if prices is None else arguments.constant(prices, goods)
    return arguments.read(
        name, prices.expand(goods) if prices.dim() == 0 else prices, (goods,), data=False
    ).double()


def _prices(name: str, value: Any, positive: bool) -> float | Tensor:
    if isinstance(value, (int, float)):
        return _number(name, value, positive=positive, infinite=True)
    return as_tensor(name, value)
