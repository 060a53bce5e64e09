"""Transport whose rows have been gathered from the ranks, since routing or finishing needs them all."""

from ...._core.group import Group
from ...._core.records import named
from ...._core.settings import Settings
from ...._driver.certificate import Outcome, Trace
from ..operation import SolveTransport
from ..records import Inputs, Solution, StaticOptions


class SolveGathered(SolveTransport):
    """All ranks take the first one's outcome: with other threads, another could end on another vertex."""

    has_kernel = False

    def __init__(self, settings: Settings, static: StaticOptions, group: Group) -> None:
        super().__init__(settings, static)
        self.group = group

    def is_twice_differentiable(self, inputs: Inputs) -> bool:
        return False

    def run(self, inputs: Inputs) -> Outcome[Solution]:
        found = named(SolveTransport(self.settings._replace(quiet=True), self.static).run(inputs))
        for name, field in self.layout(inputs).items():
            if name not in Trace._fields:  # its length can differ
                found[name] = self.group.first(found[name].to(field.dtype))
        outcome = self.read_outputs(found)
        self._report(inputs, outcome)
        return outcome
