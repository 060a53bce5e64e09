"""Operations as custom ops, for `torch.compile` and `torch.export`. CUDA graphs leave out only `run`."""

import ast
from typing import Any

import torch
from torch import Tensor

from .._core.batch import where
from .._core.settings import Settings
from .._core.streams import forbids_waiting
from .operation import KINDS, Call, Operation, Pullback
from .tracing import UNCAPTURED

_RENAMED_OUTPUTS = {"level": "temperature"}
"""From their names in programs of format 1."""


def _rebuild(description: tuple) -> Operation:
    kind, first, second = description
    if kind == "Pullback":
        return Pullback(_rebuild(first), second)
    return KINDS[kind](Settings(*first), KINDS[kind].static_type(*second))


def _parse(text: str) -> Call:
    description, names, produced = ast.literal_eval(text)
    return Call(_rebuild(description), names, tuple(_RENAMED_OUTPUTS.get(name, name) for name in produced))


def _traced(call: str, tensors: list[Tensor]) -> list[Tensor]:
    """Tracing turns absent cotangents into zeros, each of which would cost a linear solve.

    Where the host cannot look, those that would make it wait count as zeros, and give NaN if they are not.
    """
    parsed, unread = _parse(call), []
    present, operation = dict(zip(parsed.names, tensors)), parsed.operation
    if forbids_waiting(operation.settings, tensors[0]):
        unread = [present.pop(f"c:{name}") for name in operation.waiting_cotangents if f"c:{name}" in present]
    else:
        present = {name: own for name, own in present.items() if not name.startswith("c:") or bool(own.any())}
    with torch.no_grad():
        outputs = [*Call(operation, tuple(present), parsed.produced).forward(list(present.values()))]
        for cotangent in unread:
            outputs = [where(~cotangent.any(-1), own, own.new_full((), torch.nan)) for own in outputs]
    # A custom op must return fresh tensors with the strides that its fake promises.
    return [output.clone(memory_format=torch.contiguous_format) for output in outputs]


def _traced_layout(call: str, tensors: list[Tensor]) -> list[Tensor]:
    return _parse(call).blanks(tensors)


def _traced_save(ctx: Any, inputs: tuple, output: list[Tensor]) -> None:
    _parse(inputs[0]).save(ctx, inputs[1], output)
    ctx.needed = [tensor.requires_grad for tensor in inputs[1]]


def _traced_backward(ctx: Any, cotangents: list[Tensor | None]) -> tuple[None, list[Tensor | None]]:
    # Older releases of torch trace a backward without saying that they are compiling.
    return None, ctx.call.backward(ctx.saved_tensors, cotangents, ctx.needed, is_traced=True)


for _name, _options in ("run", UNCAPTURED), ("enqueue", {}):
    _op = torch.library.custom_op(
        f"torchcert::{_name}",
        _traced,
        mutates_args=(),
        schema="(str call, Tensor[] tensors) -> Tensor[]",
        **_options,
    )
    _op.register_fake(_traced_layout)
    _op.register_autograd(_traced_backward, setup_context=_traced_save)
