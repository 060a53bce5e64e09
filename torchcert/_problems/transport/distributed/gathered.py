"""Transport whose rows have been gathered from the ranks, so that each solves the whole."""

from ...._core.group import Group
from ...._core.records import named
from ...._driver.certificate import Outcome, Trace
from ..exact.operation import SolveVertex
from ..operation import SolveTransport
from ..records import Inputs, Solution


class SolveGathered(SolveTransport):
    """With other threads or processors a rank could end elsewhere. All then take the first one's outcome."""

    has_kernel = False

    def __init__(self, alone: SolveTransport, group: Group) -> None:
        super().__init__(alone.settings, alone.static)
        self.kind, self.group = type(alone), group

    def run(self, inputs: Inputs) -> Outcome[Solution]:
        outcome = self.kind(self.settings._replace(quiet=True), self.static).run(inputs)
        solution = outcome.solution
        vertex = (solution.plan, solution.flow, solution.edge_columns) if self.static.unregularised else ()
        telling = (
            outcome.lower,
            outcome.upper,
            outcome.iterations,
            solution.g,
            *(own for own in vertex if own is not None),
        )
        if not self.group.is_common(*telling):
            found = named(outcome)
            for name, field in self.layout(inputs).items():
                if name not in Trace._fields:  # its length can differ
                    found[name] = self.group.first(found[name].to(field.dtype))
            outcome = self.read_outputs(found)
        self._report(inputs, outcome)
        return outcome


class SolveGatheredVertex(SolveGathered, SolveVertex):
    pass


def gathered(alone: SolveTransport, group: Group) -> SolveTransport:
    """A candidate's certificate involves no search, and autograd has to follow it."""
    if alone.static.certify:
        return alone
    return (SolveGatheredVertex if isinstance(alone, SolveVertex) else SolveGathered)(alone, group)
