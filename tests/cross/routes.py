"""The ways that a call can take, made to apply to small problems."""

import functools
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from unittest import mock

import torch
import torch.distributed as dist

import torchcert._kernels.cpu  # noqa: F401
from torchcert._core import tuning
from torchcert._kernels.staging.cpu import threads
from torchcert._problems.correlated import newton
from torchcert._problems.markov import chain
from torchcert._problems.scaling.system import System
from torchcert.layers._transport import supports
from torchcert.layers._transport.ranks import reading

from ..simulated.launcher import cpu_as_gpu

_THRESHOLDS = {
    "FACTORISED_SIDE": 2,
    "LARGEST_FACTORISED_SIDE": 2,
    "_FACTORISED_ACTIONS": 2,
    "_MOST_ACROSS": 0,
    "_MOST_TRANSPOSED": 0,
    "_WORTH_COUNTING": 0,
    "_FEWEST_POINTS": 8,
    "_CLUSTER": 2,
    "_FEWEST_CLUSTERED": 2,
    "_MOST_STORED": 4,
    "PIVOTED_ENTRIES": 0,
    "_ALWAYS_STORED": 2,
    "_FACTORISING": 1e9,
    "_LARGEST_BATCHED_LU": 2,
}
"""Above these sizes the library takes other paths."""


@contextmanager
def taking(route):
    """Yields the layer's options."""
    with ExitStack() as stack:
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(2 if route in ("threads", "team") else 1)
        if route == "team":
            stack.enter_context(mock.patch.object(threads.Workers, "for_matrices", _team))
            _lower(stack, {"_MOST_ACROSS": 0})
        if route in ("large", "large streamed"):
            _lower(stack, _THRESHOLDS)
            stack.enter_context(mock.patch.object(System.__init__, "__defaults__", (None, None, 2)))
        if route == "products":
            stack.enter_context(mock.patch.object(newton, "MOST_LISTED", 0))
        if route == "series":
            stack.enter_context(mock.patch.object(chain, "_MOST_FACTORISED", 0))
        if route.endswith("supports"):
            restrict = {"_FEWEST_PAIRS": 0, "_LEAST_SAVING": 0, "_is_shared": lambda *_: True}
            stack.enter_context(mock.patch.multiple(supports, **restrict))
        if route.endswith("sharded group"):
            stack.enter_context(mock.patch.object(reading, "_MOST_GATHERED", 0))
        if route in ("large streamed", "large sparse"):
            _lower(stack, {"_STORED_ENTRIES": 1})
        yield {"backend": "torch" if route == "torch" else "auto"}


@contextmanager
def on_gpu(geometry):
    with cpu_as_gpu(geometry):
        yield {"backend": "cuda"}


def _team(size, n, m):
    has_teams = threads.CAN_SET_MODE and threads._openmp() is not None
    return threads.Workers(2, together=has_teams and n > 3)


def _lower(stack, thresholds):
    modules = [module for name, module in sys.modules.items() if name.startswith("torchcert._")]
    modules.remove(tuning)  # a kernel that is compiled meanwhile would be cached with the lowered value
    for name, value in thresholds.items():
        owners = [own for own in modules if name in vars(own) and (name[0] != "_" or _is_meant(own, name))]
        assert owners, f"the library has no threshold {name}"
        for module in owners:
            stack.enter_context(mock.patch.object(module, name, value))


def _is_meant(module, name):
    return name != "_STORED_ENTRIES" or "transport" in module.__name__


@functools.cache
def lone_group():
    """It takes the path of `group=`. tests/distributed/across_ranks.py has the real thing."""
    if not dist.is_initialized():
        dist.init_process_group("gloo", f"file://{tempfile.mkdtemp()}/store", world_size=1, rank=0)
    return dist.group.WORLD
