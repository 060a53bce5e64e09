"""Transport whose rows have been gathered from the ranks, since routing or finishing needs them all."""

from ..._solve.certificate import Outcome, Trace
from ..._solve.group import Group
from ..._solve.records import named
from ..._solve.settings import Settings
from .operation import SolveTransport
from .records import Inputs, Solution, Variant


class SolveGathered(SolveTransport):
    """All ranks take the first one's outcome: with other threads, another could end on another vertex."""

    has_kernel = False

    def __init__(self, settings: Settings, variant: Variant, group: Group) -> None:
        super().__init__(settings, variant)
        self.group = group

    def is_twice_differentiable(self, inputs: Inputs) -> bool:
        return False

    def run(self, inputs: Inputs) -> Outcome[Solution]:
        found = named(SolveTransport(self.settings._replace(quiet=True), self.variant).run(inputs))
        for name, field in self.layout(inputs).items():
            if name not in Trace._fields:  # its length can differ
                found[name] = self.group.first(found[name].to(field.dtype))
        outcome = self.read_outputs(found)
        self._report(inputs, outcome)
        return outcome
