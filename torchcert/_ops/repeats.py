"""A small call is nearly all Python, which decides the same whenever the inputs have the same layout.

So the second such call is taped, and later ones only allocate, launch and copy as it did. A call is not
repeated if any tensor in it has an origin that the tape does not show. The kernels check each instance's
values as ever, and if they note anything else than on the tape, the call starts again the long way.
"""

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import is_dataclass
from functools import partial
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.utils._pytree import tree_leaves

from .._core.conversion import is_in_memory
from .._core.memory import HUGE_PAGE, large_empty
from .._core.tape import (
    Applied,
    Blank,
    Derived,
    Launched,
    Step,
    derived,
    is_plain_call,
    is_shared_constant,
    taping,
)
from .autograd import has_saving_hooks, is_watched
from .operation import Call

_MOST_KEPT = 32
_KEPT_ENTRIES = 2**10
"""Of an output whose like is kept, which is the quickest to allocate from."""

Reader = Callable[[list], Any]
"""From a program's tensors so far."""


class _Differs(Exception):
    """The tape does not show where a tensor is from, or a kernel has noted something else."""


class Repeats:
    def __init__(self) -> None:
        self._known: dict[tuple, _Program | bool] = {}
        """By layout: `True` once a call has been seen, and `False` if it cannot be repeated."""

    def run(self, function: Callable[[], Any], arguments: Sequence[Any], *names: Any) -> tuple[Any, bool]:
        """The result of a `function` of these arguments alone, and whether it came from a repeat."""
        tensors, key = _layout(arguments, names)
        if key is None:
            return function(), False
        if isinstance(known := self._known.get(key), _Program):
            try:
                return known(tensors), True
            except _Differs:
                known = None
        if known is not True:
            if len(self._known) >= _MOST_KEPT:
                self._known.clear()
            self._known[key] = known is not False
            return function(), False
        with taping() as tape:
            result = function()
        if tape.is_whole and len({own.data_ptr() for own in tensors}) == len(tensors):
            self._known[key] = False
            with suppress(_Differs):
                self._known[key] = not tape.is_spoilt and _Program(tensors, tape.steps, result)
        return result, False


class _Program:
    """Its tensors are numbered: the arguments, the constants, and then what each step gives."""

    def __init__(self, arguments: Sequence[Tensor], steps: list[Step], result: Any) -> None:
        self._uses = [own for own in tree_leaves(result) if isinstance(own, Tensor)]
        self._uses += [step.source for step in steps if isinstance(step, Derived)]
        given = [
            own
            for step in steps
            if isinstance(step, Applied | Launched)
            for own in (step.inputs if isinstance(step, Applied) else step.tensors)
        ]
        self.constants = [
            own
            for own in self._uses + given
            if is_shared_constant(own) and own.data_ptr() not in map(Tensor.data_ptr, arguments)
        ]
        self._taped = [*arguments, *self.constants]
        self.steps: list[Callable[[list], Sequence[Tensor]]] = []
        for step in steps:
            self._follow(step)
        self.result = self._reader(result)
        del self._uses, self._taped

    def __call__(self, arguments: Sequence[Tensor]) -> Any:
        tensors = [*arguments, *self.constants]
        for step in self.steps:
            tensors += step(tensors)
        return self.result(tensors)

    def _follow(self, step: Step) -> None:
        if isinstance(step, Derived):
            self._derive(step.function, self._place(step.source), step.result)
        elif isinstance(step, Blank):
            self._taped += (blanks := [*map(self._as_used, step.tensors)])
            self.steps.append(partial(_allocate, [*map(_allocator, blanks)]))
        elif isinstance(step, Launched):
            self.steps.append(partial(_launch, step.again, itemgetter(*map(self._owner, step.tensors))))
        else:
            places = [
                self._owner(own) if _is_reshaped(self._taped[self._owner(own)], own) else self._place(own)
                for own in step.inputs
            ]
            outputs = [*map(self._as_used, step.outputs)]
            call = _RepeatedCall(step, _Program([self._taped[k] for k in places], step.steps, outputs))
            self.steps.append(partial(_apply, call, itemgetter(*places)))
            self._taped += outputs

    def _as_used(self, output: Tensor) -> Tensor:
        """An output is allocated in the shape in which it is used, which saves a view of it."""
        if not output.is_contiguous():
            output = output.as_strided((output.numel(),), (1,))
        return next((use for use in self._uses if _is_reshaped(output, use)), output)

    def _derive(self, function: Callable[[Tensor], Tensor], source: int, result: Tensor) -> int:
        self.steps.append(lambda tensors: (function(tensors[source]),))
        self._taped.append(result)
        return len(self._taped) - 1

    def _owner(self, tensor: Tensor) -> int:
        for place, own in enumerate(self._taped):
            if own.data_ptr() == tensor.data_ptr() and own.dtype == tensor.dtype and tensor.numel():
                return place
        raise _Differs

    def _place(self, tensor: Tensor) -> int:
        for place, own in enumerate(self._taped):
            if _is_reshaped(own, tensor) and own.shape == tensor.shape:
                return place
        place = self._owner(tensor)
        if self._taped[place].requires_grad and not tensor.requires_grad:
            place = self._derive(Tensor.detach, place, self._taped[place].detach())
        return self._derive(
            partial(Tensor.as_strided, size=tensor.shape, stride=tensor.stride()), place, tensor
        )

    def _reader(self, result: Any) -> Reader:
        if isinstance(result, Tensor):
            return itemgetter(self._place(result))
        if isinstance(result, list):
            readers = [*map(self._reader, result)]
            return lambda tensors: [read(tensors) for read in readers]
        if not is_dataclass(result):
            return lambda _: result
        changing = {
            name: self._reader(own)
            for name, own in vars(result).items()
            if isinstance(own, Tensor) or is_dataclass(own)
        }
        return partial(_build, type(result), vars(result) | dict.fromkeys(changing), [*changing.items()])


class _RepeatedCall(Call):
    """Its tensors have the caller's shapes, and only a backward pass that goes the long way flattens them."""

    def __init__(self, step: Applied, program: _Program) -> None:
        super().__init__(step.call.operation, step.call.names, step.call.produced)
        self.program, self.pullbacks = program, Repeats()
        self.shapes = [own.shape for own in (*step.inputs, *step.outputs)]

    def forward(self, tensors: Sequence[Tensor]) -> tuple[Tensor, ...]:
        return tuple(self.program(tensors))

    def backward(
        self,
        saved: Sequence[Tensor],
        cotangents: Sequence[Tensor | None],
        needed: Sequence[bool],
        *,
        is_traced: bool,
    ) -> list[Tensor | None]:
        def pull_back() -> list[Tensor | None]:
            seeds = [*map(_reshaped, cotangents, self.shapes[len(self.names) :])]
            gradients = Call(self.operation, self.names, self.produced).backward(
                [*map(Tensor.reshape, saved, self.shapes)], seeds, needed, is_traced=is_traced
            )
            return [*map(_reshaped, gradients, (own.shape for own in saved))]

        return (
            pull_back()
            if torch.is_grad_enabled()
            else self.pullbacks.run(pull_back, [*saved, *cotangents])[0]
        )


def _layout(arguments: Sequence[Any], names: tuple) -> tuple[list[Tensor], tuple | None]:
    """The distinct tensors, and all about a call but their values. `None` unless all is plain."""
    if not is_plain_call() or forward_ad._current_level >= 0:
        return [], None
    tensors: dict[int, Tensor] = {}
    key = [
        *names,
        os.getpid(),
        torch.get_num_threads(),
        torch.is_grad_enabled(),
        torch.is_inference_mode_enabled(),
    ]
    for own in arguments:
        if own is None or type(own) is float:
            key.append(own)
        elif id(own) in tensors:
            key.append(([*tensors].index(id(own)),))
        elif type(own) in (Tensor, nn.Parameter) and is_in_memory(own):
            tensors[id(own)] = own
            key.append((own.dtype, own.shape, own.stride(), own.requires_grad))
        else:
            return [], None
    # A checkpoint's two runs have to save the same tensors, and a repeat saves them in other shapes.
    return (
        ([], None)
        if is_watched(tensors.values()) and has_saving_hooks()
        else ([*tensors.values()], tuple(key))
    )


def _is_reshaped(source: Tensor, tensor: Tensor) -> bool:
    """Whether `tensor` is `source.reshape(...)`, as a view and with its graph."""
    if (source.data_ptr(), source.dtype, source.numel()) != (tensor.data_ptr(), tensor.dtype, tensor.numel()):
        return False
    view = source.detach().reshape(tensor.shape)
    is_alike = view.data_ptr() == tensor.data_ptr() and view.squeeze().stride() == tensor.squeeze().stride()
    return is_alike and tensor.numel() > 0 and (tensor.requires_grad or not source.requires_grad)


def _reshaped(tensor: Tensor | None, shape: torch.Size) -> Tensor | None:
    return None if tensor is None else derived(lambda own: own.reshape(shape), tensor)


def _allocator(like: Tensor) -> Callable[[], Tensor]:
    small = like.detach().new_empty(like.shape if like.numel() <= _KEPT_ENTRIES else ())
    if like.nbytes >= HUGE_PAGE:
        return partial(large_empty, small, like.shape, like.dtype)
    return partial(torch.empty_like, small if small.shape == like.shape else small.expand(like.shape))


def _allocate(allocators: list[Callable[[], Tensor]], _: list) -> list[Tensor]:
    return [own() for own in allocators]


def _launch(again: Callable[[Sequence[Tensor]], bool], pick: Reader, tensors: list) -> tuple:
    if not again(pick(tensors)):
        raise _Differs
    return ()


def _apply(call: Call, pick: Reader, tensors: list) -> tuple[Tensor, ...]:
    return call.record(pick(tensors))


def _build(kind: type, fields: dict[str, Any], readers: list[tuple[str, Reader]], tensors: list) -> Any:
    record: Any = object.__new__(kind)
    own = record.__dict__
    own.update(fields)
    for name, read in readers:
        own[name] = read(tensors)
    return record
