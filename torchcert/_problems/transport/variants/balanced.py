"""Balanced transport: both marginals are met exactly."""

from dataclasses import dataclass

from torch import Tensor

from ...._solve.numerics import INF, dot, ratio
from ...scaling.marginals import Exact
from .fixed_mass import FixedMass


@dataclass(frozen=True)
class Balanced(FixedMass):
    allows_float32 = True

    @classmethod
    def of(cls, a: Tensor, b: Tensor) -> "Balanced":
        """`b` is rescaled to the mass of `a`."""
        mass = a.sum(-1)
        return cls(Exact(a), Exact(b * ratio(mass, b.sum(-1))[:, None]), mass)

    def fits(self, mass_a: Tensor, mass_b: Tensor, slack: float) -> Tensor:
        return (mass_a - mass_b).abs() <= slack * mass_a

    def misfit(self, sums: str) -> str:
        return (
            f"{sums}, but balanced transport needs equal masses. Normalise them, or pass unbalanced= "
            "(soft marginals) or mass= (partial transport)."
        )

    def tamed(self, g: Tensor, scale: Tensor) -> Tensor:
        top = g.masked_fill(self.columns.weights == 0, -INF).amax(-1, keepdim=True)
        return super().tamed(g - top, scale)

    def centred(self, f: Tensor, g: Tensor) -> tuple[Tensor, Tensor]:
        """Only `f + g` is determined: make `<a, f> = <b, g>`."""
        shift = ((dot(self.rows.weights, f) - dot(self.columns.weights, g)) / (2 * self.moved))[:, None]
        return f - shift, g + shift
