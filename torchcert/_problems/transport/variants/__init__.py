"""The kinds of transport, along three independent axes. docs/proofs.md derives their bounds.

| axis | classes |
| --- | --- |
| `Constraints` | `Balanced` and `Partial`, with their bound in `fixed_mass.py`; `SemiRelaxed`, `Relaxed` |
| `Objective` | `Entropic`, `Unregularised` |
| `Pairs` | `AllPairs`, `MaskedPairs` |
"""

from ..records import Inputs, StaticOptions
from .balanced import Balanced
from .base import Constraints, Objective
from .entropic import Entropic
from .partial import Partial
from .relaxed import Relaxed, SemiRelaxed
from .unregularised import Unregularised


def constraints_of(inputs: Inputs) -> Constraints:
    if inputs.mass is not None:
        return Partial.of(inputs.a, inputs.b, inputs.mass)
    if inputs.rho_columns is None:
        return Balanced.of(inputs.a, inputs.b)
    if inputs.rho_rows is None:
        return SemiRelaxed.of(inputs.a, inputs.b, inputs.rho_columns)
    return Relaxed.between(inputs.a, inputs.b, inputs.rho_rows, inputs.rho_columns)


def objective_of(static: StaticOptions) -> Objective:
    return Unregularised() if static.unregularised else Entropic()
