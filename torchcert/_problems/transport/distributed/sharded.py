"""Transport whose rows lie on different ranks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...._core.group import Group
from ...._costs.sharded import RowShards, Shards
from ...._driver.certificate import Certificate
from ...._driver.search import MethodSearch
from ...scaling.marginals import Capped
from ...scaling.problem import Attempt, Scaling
from ...scaling.search import ScalingSearch
from ..problem import Transport
from ..records import Solution


@dataclass(init=False)
class ShardedSearch(ScalingSearch):
    """Each rank answers its own rows, so a step takes one all-reduce, of the column sums."""

    group: Group

    def __init__(self, scaling: Scaling, attempt: Attempt) -> None:
        assert isinstance(scaling.cost, RowShards)
        self.group = scaling.cost.group
        rows = replace(scaling.rows, weights=self.group.own(scaling.rows.weights))
        super().__init__(replace(scaling, cost=scaling.cost.local, rows=rows), attempt)

    def _over_all_rows(self, *sums: Tensor) -> Sequence[Tensor]:
        return self.group.sum(torch.stack(sums)).unbind()

    def _log_over_all_rows(self, logs: Tensor) -> Tensor:
        return self.group.stack(logs).logsumexp(0)


class ShardedTransport(Transport):
    def method_search(self, attempt: Attempt) -> MethodSearch[Attempt]:
        """Rows that compete for one total cannot be answered apart."""
        if isinstance(self.scaling.cost, RowShards) and not isinstance(self.scaling.rows, Capped):
            return ShardedSearch(self.scaling, attempt)
        return super().method_search(attempt)

    def certify(self, attempt: Attempt) -> Certificate[Solution]:
        """On unlike processors, the ranks' potentials may have drifted apart in their last bits."""
        assert isinstance(self.scaling.cost, Shards)
        return super().certify(attempt._replace(g=self.scaling.cost.group.first(attempt.g)))
