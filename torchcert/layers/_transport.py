"""What `EntropicOT` and `SinkhornDivergence` share: their options, and one transport solve."""

import math
from typing import Any, Unpack

from torch import Tensor

from .._problems.transport.instances import Variant
from .._problems.transport.operation import SolveTransport
from .._solve.batch import Tensors
from .._solve.settings import Settings
from ..costs import Grid
from ._arguments import Arguments
from ._geometry import Geometry, flatten_image, read_transport
from .base import CertifiedLayer, Options, Stored, _is_zero, _number, _pair

_SIDES = ("row_penalty", "column_penalty")

_TERM_SHARE = 0.49
"""The share of a divergence's tolerance that each term gets; the two self terms count half."""


class TransportLayer(CertifiedLayer):
    reg: float | Tensor
    row_penalty: float | Tensor
    column_penalty: float | Tensor
    mass: float | Tensor | None

    def __init__(
        self, reg: float | Tensor, unbalanced: Any, mass: float | Tensor | None, **options: Unpack[Options]
    ) -> None:
        super().__init__(**options)
        self._configure(reg=reg, mass=mass, unbalanced=unbalanced)

    def _option(self, name: str, value: Any) -> Stored | None:
        if name == "reg" or name == "mass":
            return {name: None if value is None and name == "mass" else _number(name, value, positive=False)}
        if name == "unbalanced":
            penalties = _pair(name, math.inf if value is None else value)
            return {
                side: _number(name, rho, positive=True, infinite=True) for side, rho in zip(_SIDES, penalties)
            }
        if name in _SIDES:
            return {name: _number(name, value, positive=True, infinite=True)}
        return super()._option(name, value)

    def _check_options(self) -> None:
        super()._check_options()
        if self.mass is not None and any(self._relaxed()):
            raise ValueError("unbalanced= and mass= are different problems; pass only one of them.")
        if not self.adaptive and (self._relaxed().count(True) != 1 or _is_zero(self.reg)):
            raise ValueError(
                "adaptive=False runs the paper's method, which covers transport only with reg > 0 and one "
                "relaxed side; pass unbalanced=(inf, rho), or leave adaptive on."
            )

    @property
    def unbalanced(self) -> tuple[float | Tensor, float | Tensor] | None:
        """The penalties on the rows and the columns, or `None` if both are exact. It can be assigned."""
        return (self.row_penalty, self.column_penalty) if any(self._relaxed()) else None

    def _relaxed(self) -> list[bool]:
        return [
            isinstance(rho, Tensor) or not _is_zero(1 / rho)
            for rho in (self.row_penalty, self.column_penalty)
        ]

    def _read(self, cost: Any, a: Any, b: Any) -> tuple[Arguments, Geometry]:
        arguments = Arguments()
        geometry = read_transport(arguments, cost, a, b)
        arguments.scalar("reg", self.reg)
        penalties = (self.row_penalty, self.column_penalty)
        for name, rho, relaxed in zip(("rho_rows", "rho_columns"), penalties, self._relaxed()):
            if relaxed:
                arguments.scalar(name, rho, "unbalanced")
        if self.mass is not None:
            arguments.scalar("mass", self.mass)
        return arguments, geometry

    def _read_potential(
        self, arguments: Arguments, g: Any, cost: Any, geometry: Geometry, certify: bool
    ) -> None:
        name = "candidate" if certify else "init"
        g = flatten_image(name, g, cost)[0] if isinstance(cost, Grid) else g
        g = arguments.read(name, g, (geometry.columns,), data=False)
        arguments.add("init", g if certify else g.detach(), 1)

    def _operation(
        self,
        arguments: Arguments,
        geometry: Geometry,
        certify: bool = False,
        symmetric: bool = False,
        term: bool = False,
    ) -> tuple[SolveTransport, Tensors]:
        """The operation and its inputs, with the sides swapped if that makes the rows the exact side."""
        settings = self._settings(arguments, certify)
        inputs, metric, flipped = arguments.flat(), geometry.metric, self._relaxed() == [True, False]
        if term:  # of a divergence, which reports for all three
            settings, inputs["tol"] = Settings(*settings[:-1], True), _TERM_SHARE * inputs["tol"]
        if flipped:
            inputs, metric = _swap_sides(inputs), _Flipped(metric) if callable(metric) else metric
        variant = Variant(
            certify, metric, geometry.grid, _is_zero(self.reg), arguments.mass_slack, symmetric, flipped
        )
        return SolveTransport(settings, variant), inputs

    def _transport(
        self,
        arguments: Arguments,
        geometry: Geometry,
        certify: bool,
        symmetric: bool = False,
        term: bool = False,
    ) -> Tensors:
        operation, inputs = self._operation(arguments, geometry, certify, symmetric, term)
        outputs = arguments.unflatten(operation(inputs))
        return _swap_sides(outputs) if operation.variant.flipped else outputs


_OTHER_SIDE = {
    "a": "b",
    "x": "y",
    "f": "g",
    "plan_f": "plan_g",
    "row_sums": "column_sums",
    "rho_rows": "rho_columns",
}
_OTHER_SIDE |= {second: first for first, second in _OTHER_SIDE.items()}


def _swap_sides(tensors: Tensors) -> Tensors:
    matrices = ("cost", "plan", "candidate_plan")
    return {_OTHER_SIDE.get(name, name): t.mT if name in matrices else t for name, t in tensors.items()}


class _Flipped:
    def __init__(self, metric: Any) -> None:
        self.metric = metric

    def __call__(self, y: Tensor, x: Tensor) -> Tensor:
        return self.metric(x, y).mT
