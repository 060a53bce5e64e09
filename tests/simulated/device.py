"""A second device. Its tensors say that they are on `meta`, and keep their data on the host."""

import collections
import contextlib
import functools
import sys
import types
from dataclasses import dataclass, field
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE = torch.device("meta")
STREAM = types.SimpleNamespace(cuda_stream=0)
"""Torch's current one."""

_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_WAITING = {  # the host needs a value, a size or an error code
    *("_local_scalar_dense", "is_nonzero", "equal", "allclose", "nonzero", "masked_select", "bincount"),
    *("_unique2", "unique_dim", "unique_consecutive", "repeat_interleave"),
    *("_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_pinv", "linalg_lstsq"),
}
_NONDETERMINISTIC = {"median", "nanmedian", "kthvalue"}
"""With indices, in some release of torch."""
_FREE = {"_unsafe_view", "_local_scalar_dense", "squeeze_", "unsqueeze_", "transpose_", "lift_fresh"}


@dataclass
class Usage:
    """Counts by the line of torchcert that caused them."""

    launches: collections.Counter = field(default_factory=collections.Counter)
    """Operations other than views and allocations, and kernels."""
    synchronisations: collections.Counter = field(default_factory=collections.Counter)
    """Copies in either direction count too, unless they are `non_blocking`."""
    largest_float64: collections.Counter = field(default_factory=collections.Counter)
    """The most float64 entries that an operation has read or written."""
    operations: set = field(default_factory=set)
    typed: set = field(default_factory=set)
    """Each with the dtype of its first tensor."""
    bytes: int = 0
    """Those that torch's operations have read and written."""

    def launch(self):
        self.launches[_caller()] += 1

    def synchronise(self):
        self.synchronisations[_caller()] += 1


USAGES = []
GRAPHS = []
"""The one that is being captured, if any."""


class Graph(list):
    """Work on the device, as functions. Like a CUDA graph it holds addresses, and ignores the host."""

    def replay(self):
        with torch.no_grad():
            for step in self:
                step()


def enqueue(work):
    """Do it now, or at each replay."""
    if USAGES:
        USAGES[-1].launch()
    GRAPHS[-1].append(work) if GRAPHS else work()


def _redo(function, arguments, options, results):
    for old, new in zip(tree_leaves(results), tree_leaves(function(*arguments, **options))):
        old.copy_(new)


def _caller():
    frame = sys._getframe()
    while frame and "/torchcert/" not in frame.f_code.co_filename:
        frame = frame.f_back
    return f"{frame.f_code.co_filename.rpartition('/torchcert/')[2]}:{frame.f_lineno}" if frame else "caller"


class DeviceTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, stored):
        layout = {"strides": stored.stride(), "storage_offset": stored.storage_offset()}
        tensor = cls._make_wrapper_subclass(cls, stored.shape, dtype=stored.dtype, device=DEVICE, **layout)
        tensor.stored = stored
        return tensor

    @classmethod
    def __torch_dispatch__(cls, function, classes, args=(), kwargs=None):
        return _dispatch(function, args, kwargs or {})

    def __repr__(self):
        return f"DeviceTensor({self.stored})"

    def data_ptr(self):
        return self.stored.data_ptr()

    def tolist(self):
        return self.cpu().tolist()


def _dispatch(function, args, kwargs):
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    own = [tensor for tensor in tensors if isinstance(tensor, DeviceTensor)]
    target = kwargs.get("device")
    stays = bool(own) if target is None else torch.device(target) == DEVICE
    if not own and not stays:
        return function(*args, **kwargs)
    if torch.is_inference_mode_enabled():  # which leaves composite operations whole
        with _Factories():
            if (parts := function.decompose(*args, **kwargs)) is not NotImplemented:
                return parts
    name, usage = function.overloadpacket.__name__, USAGES[-1] if USAGES else Usage()
    waits = _waits(name, args, [t for t in tensors if not isinstance(t, DeviceTensor)], stays)
    if waits and not kwargs.get("non_blocking"):
        usage.synchronise()
    if name in _NONDETERMINISTIC and len(args) > 1 and torch.are_deterministic_algorithms_enabled():
        raise RuntimeError(f"{name} on CUDA does not have a deterministic implementation, at {_caller()}")
    if GRAPHS and waits:
        raise RuntimeError(f"{name} is not permitted while a stream is capturing, at {_caller()}")
    stored, options = tree_map_only(DeviceTensor, lambda tensor: tensor.stored, (args, kwargs))
    options = options if target is None else options | {"device": "cpu"}
    is_deferred = GRAPHS and function._schema.is_mutable and name not in _FREE
    result = kwargs.get("out", stored[0]) if is_deferred else function(*stored, **options)
    if "empty" in name and result.is_floating_point():
        result.fill_(torch.nan)  # nothing may count on what fresh memory holds
    elif not (function.is_view or name in _FREE or "empty" in name):
        _record(usage, name, tree_leaves((stored, result)))
        if GRAPHS:
            GRAPHS[-1].append(
                functools.partial(_redo, function, stored, options, () if is_deferred else result)
            )
            for own in () if is_deferred else tree_leaves(result):
                own.fill_(torch.nan if own.is_floating_point() else 0)  # nothing runs during a capture
    if function._schema.is_mutable:
        changed = kwargs.get("out", args[0])
        if isinstance(changed, DeviceTensor) and changed.shape != changed.stored.shape:
            return return_and_correct_aliasing(function, args, kwargs, DeviceTensor(changed.stored))
        return changed
    if not stays:
        return result
    with torch.inference_mode(args[0].is_inference()) if function.is_view else contextlib.nullcontext():
        return tree_map_only(torch.Tensor, DeviceTensor, result)


def _waits(name, args, on_host, stays):
    """Whether CUDA would synchronise. Raises where it would refuse to mix devices."""
    if name in ("copy_", "_to_copy"):
        return bool(on_host) or not stays
    if name in _INDEXING and isinstance(args[0], DeviceTensor):
        return bool(on_host) or any(index is not None and index.dtype == torch.bool for index in args[1])
    writes_to_host = name.endswith("_") and not isinstance(args[0], DeviceTensor)
    if writes_to_host or any(tensor.dim() for tensor in on_host):
        raise RuntimeError(f"{name} got tensors on two devices, at {_caller()}")
    return name in _WAITING


def _record(usage, name, leaves):
    usage.launch()
    usage.operations.add(name)
    usage.typed.add((name, next(leaf.dtype for leaf in leaves if isinstance(leaf, torch.Tensor))))
    for leaf in leaves:
        if isinstance(leaf, torch.Tensor) and leaf.dtype == torch.float64 and 0 not in leaf.stride():
            usage.largest_float64[_caller()] = max(usage.largest_float64[_caller()], leaf.numel())
        if isinstance(leaf, torch.Tensor) and 0 not in leaf.stride():
            usage.bytes += leaf.nbytes


class _Factories(TorchDispatchMode):
    def __torch_dispatch__(self, function, classes, args=(), kwargs=None):
        return _dispatch(function, args, kwargs or {})


class _Uploads(TorchFunctionMode):
    """torch makes tensors of Python numbers below the dispatcher, where `meta` would lose their values."""

    def __torch_function__(self, function, classes, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function in (torch.tensor, torch.as_tensor) and kwargs.get("device") == DEVICE:
            return function(*args, **kwargs | {"device": None}).to(DEVICE)
        if function is torch.Tensor.new_tensor and isinstance(args[0], DeviceTensor):
            return torch.tensor(args[1], dtype=kwargs.get("dtype", args[0].dtype)).to(DEVICE)
        if function is torch.Tensor.__setitem__ and isinstance(args[0], DeviceTensor):
            return function(*args[:2], torch.as_tensor(args[2], dtype=args[0].dtype))
        return function(*args, **kwargs)


@contextlib.contextmanager
def simulated_device():
    """Within it, `.to(DEVICE)` works. Yields the `Usage` of the block; blocks may be nested."""
    autocast, is_enabled = torch.autocast, torch.is_autocast_enabled
    modes = torch._C._len_torch_dispatch_stack
    with contextlib.ExitStack() as stack:
        USAGES.append(Usage())
        stack.callback(USAGES.pop)
        if len(USAGES) == 1:
            stack.enter_context(mock.patch("torch.is_autocast_enabled", lambda *_: is_enabled("cpu")))
            stack.enter_context(mock.patch("torch.autocast", lambda _, **options: autocast("cpu", **options)))
            stack.enter_context(torch.autograd.set_multithreading_enabled(False))
            stack.enter_context(mock.patch("torchcert._core.streams.DEVICE_TYPE", DEVICE.type))
            stack.enter_context(mock.patch("torch.cuda.current_stream", lambda _: STREAM))
            # The library takes shortcuts where no mode is active, as none would be on a GPU.
            stack.enter_context(mock.patch("torch._C._len_torch_dispatch_stack", lambda: max(modes() - 1, 0)))
            stack.enter_context(_Factories())
            stack.enter_context(_Uploads())
        yield USAGES[-1]


@contextlib.contextmanager
def captured(graph=None):
    """Like `torch.cuda.graph`, within `simulated_device`. Yields the `Graph`."""
    GRAPHS.append(Graph() if graph is None else graph)
    try:
        with (
            mock.patch("torch.cuda.is_initialized", lambda: True),
            mock.patch("torch.cuda.is_current_stream_capturing", lambda: True),
        ):
            yield GRAPHS[-1]
    finally:
        GRAPHS.pop()
