"""Operations that torch sees as one node: data-dependent inside, composable outside.

An operation maps named tensors to named tensors, one row per instance. Its derivative is another
operation, so solver code only ever meets plain tensors, whatever transform the caller applies. Eager
calls go through an `autograd.Function`, which `torch.func` understands; traced calls go through a
custom op, which `torch.compile` and `torch.export` understand. Both run the same bodies.
"""

import ast
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from .batch import Tensors, expand
from .settings import Settings

Layout = dict[str, tuple[tuple[int, ...], torch.dtype]]
"""The shape per instance and the dtype of each output, in order."""

_KINDS: dict[str, type["Operation"]] = {}


class Operation:
    """`variant` is a named tuple of plain values: everything static that is not in `settings`."""

    variant_type: ClassVar[Callable[..., Any]]
    differentiable: tuple[str, ...] = ()
    """The outputs that carry a gradient."""
    traceable = True
    """False when the variant holds Python objects, which cannot be written into a graph."""
    batched = True
    """False when the inputs do not have one row per instance, so `vmap` has to loop."""

    def __init_subclass__(cls) -> None:
        _KINDS[cls.__name__] = cls

    def __init__(self, settings: Settings, variant: Any) -> None:
        self.settings, self.variant = settings, variant

    def layout(self, inputs: Tensors) -> Layout:
        raise NotImplementedError

    def run(self, inputs: Tensors) -> Tensors:
        raise NotImplementedError

    def pullback(
        self, inputs: Tensors, outputs: Tensors, cotangents: Tensors, wanted: Sequence[str]
    ) -> Tensors:
        """Per-instance gradients of the `wanted` inputs; a missing one is zero."""
        return gradients_of(self.run, inputs, cotangents, wanted)

    def is_twice_differentiable(self, inputs: Tensors) -> bool:
        """Whether autograd may differentiate `pullback`."""
        return False

    def describe(self) -> tuple:
        return type(self).__name__, tuple(self.settings), tuple(self.variant)

    def __call__(self, inputs: Tensors) -> Tensors:
        names, tensors = tuple(inputs), list(inputs.values())
        produced = tuple(self.layout(inputs))
        if not torch.compiler.is_compiling():
            outputs = _Eager.apply(_Call(self, names, produced), *tensors)
        elif self.traceable:
            outputs = torch.ops.torchcert.run(f"{(self.describe(), names, produced)}", tensors)
        else:
            outputs = torch.compiler.disable(_Eager.apply)(_Call(self, names, produced), *tensors)
        return dict(zip(produced, outputs))


def batch_size(inputs: Tensors) -> int:
    sizes = [tensor.shape[0] for tensor in inputs.values() if tensor.shape[0] != 1]
    return sizes[0] if sizes else 1


@contextmanager
def recording(on_save: Callable[[Tensor], None] | None = None) -> Iterator[None]:
    """Let autograd record, even under `inference_mode` or inside a custom op."""

    def pack(tensor: Tensor) -> tuple[Tensor, int]:
        if on_save is not None:
            on_save(tensor)
        return tensor.detach(), tensor._version

    with torch.inference_mode(False), torch.enable_grad(), ExitStack() as stack:
        # Activation checkpointing would otherwise replay its whole region for every inner gradient.
        with suppress(RuntimeError):  # torch.func forbids hooks, so there are none to escape
            stack.enter_context(torch.autograd.graph.saved_tensors_hooks(pack, _unpack))
        yield


def _unpack(saved: tuple[Tensor, int]) -> Tensor:
    """Autograd leaves its own check for changed tensors to the hooks."""
    tensor, version = saved
    if tensor._version != version:
        raise RuntimeError(
            f"A tensor of shape {tuple(tensor.shape)} that the forward pass read has been modified by an "
            "inplace operation since. Call backward before changing it, or change a copy."
        )
    return tensor


def savable(tensor: Tensor) -> Tensor:
    """`tensor`, or a copy that autograd can save if it was made under `inference_mode`."""
    return tensor.clone() if tensor.is_inference() and not torch.is_inference_mode_enabled() else tensor


def as_leaves(inputs: Tensors, wanted: Sequence[str]) -> Tensors:
    """The inputs cut from their graph, the `wanted` ones tracking a gradient per instance."""
    size = batch_size(inputs)
    leaves = {name: tensor.detach() for name, tensor in inputs.items()}
    return leaves | {name: expand(leaves[name], size).requires_grad_() for name in wanted}


def backpropagate(outputs: Tensors, cotangents: Tensors, leaves: Tensors, keep: bool = False) -> Tensors:
    """The vector-Jacobian product for each leaf that the outputs depend on."""
    live = [name for name in cotangents if name in outputs and outputs[name].requires_grad]
    if not live:
        return {}
    seeds = [cotangents[name].expand_as(outputs[name]).to(outputs[name].dtype) for name in live]
    gradients = torch.autograd.grad(
        [outputs[name] for name in live], list(leaves.values()), seeds, retain_graph=keep, allow_unused=True
    )
    return {name: gradient for name, gradient in zip(leaves, gradients) if gradient is not None}


def gradients_of(
    function: Callable[[Tensors], Tensors], inputs: Tensors, cotangents: Tensors, wanted: Sequence[str]
) -> Tensors:
    with recording():
        leaves = as_leaves(inputs, wanted)
        return backpropagate(function(leaves), cotangents, {name: leaves[name] for name in wanted})


class Pullback(Operation):
    """The backward of `source`. Its inputs are prefixed `i:` (inputs), `o:` (outputs), `c:` (cotangents)."""

    def __init__(self, source: Operation, wanted: tuple[str, ...]) -> None:
        super().__init__(source.settings, ())
        self.source, self.wanted = source, wanted
        self.differentiable, self.batched = wanted, source.batched

    def describe(self) -> tuple:
        return "Pullback", self.source.describe(), self.wanted

    def layout(self, inputs: Tensors) -> Layout:
        return {name: (inputs["i:" + name].shape[1:], inputs["i:" + name].dtype) for name in self.wanted}

    def run(self, inputs: Tensors) -> Tensors:
        given, outputs, cotangents = (_with_role(inputs, role) for role in "ioc")
        size = batch_size(inputs)
        gradients = (
            self.source.pullback(given, outputs, cotangents, self.wanted) if size and cotangents else {}
        )
        return {
            name: gradients[name].to(dtype) if name in gradients else given[name].new_zeros(size, *shape)
            for name, (shape, dtype) in self.layout(inputs).items()
        }

    def pullback(
        self, inputs: Tensors, outputs: Tensors, cotangents: Tensors, wanted: Sequence[str]
    ) -> Tensors:
        if not self.source.is_twice_differentiable(_with_role(inputs, "i")):
            raise NotImplementedError(
                f"{self.settings.layer} has no derivative of this order here. Second derivatives exist for "
                "dense transport with reg > 0 and for games with both temperatures above 0."
            )
        return super().pullback(inputs, outputs, cotangents, wanted)


def _with_role(inputs: Tensors, role: str) -> Tensors:
    return {name[2:]: tensor for name, tensor in inputs.items() if name[0] == role}


class _Call:
    """An operation with the names of its positional tensors. Not a tuple, which torch.func would open."""

    def __init__(self, operation: Operation, names: tuple[str, ...], produced: tuple[str, ...]) -> None:
        self.operation, self.names, self.produced = operation, names, produced

    def forward(self, tensors: Sequence[Tensor]) -> tuple[Tensor, ...]:
        inputs = {name: tensor.detach() for name, tensor in zip(self.names, tensors)}
        device = tensors[0].device.type
        if torch.is_autocast_enabled(device):
            with torch.autocast(device, enabled=False):
                return self.forward(tensors)
        outputs = self.operation.run(inputs)
        return tuple(outputs[name] for name in self.produced)

    def save(self, ctx: Any, tensors: Sequence[Tensor], outputs: Sequence[Tensor]) -> None:
        ctx.call = self
        ctx.save_for_backward(*tensors, *outputs)
        ctx.set_materialize_grads(False)
        differentiable = self.operation.differentiable
        constant = (output for name, output in zip(self.produced, outputs) if name not in differentiable)
        ctx.mark_non_differentiable(*constant)

    def backward(
        self, saved: Sequence[Tensor], cotangents: Sequence[Tensor | None], needed: Sequence[bool]
    ) -> list[Tensor | None]:
        roles = ["i:" + name for name in self.names] + ["o:" + name for name in self.produced]
        seeds = {
            "c:" + name: cotangent
            for name, cotangent in zip(self.produced, cotangents)
            if cotangent is not None and name in self.operation.differentiable
        }
        wanted = tuple(name for name, need in zip(self.names, needed) if need)
        gradients = Pullback(self.operation, wanted)(dict(zip(roles, saved)) | seeds) if seeds else {}
        return [
            gradients[name].sum_to_size(tensor.shape) if name in gradients else None
            for name, tensor in zip(self.names, saved)
        ]


class _Vmap(NamedTuple):
    batch_size: int


class _Eager(torch.autograd.Function):
    @staticmethod
    def forward(call: _Call, *tensors: Tensor) -> tuple[Tensor, ...]:
        return call.forward(tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple[Tensor, ...]) -> None:
        inputs[0].save(ctx, inputs[1:], output)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        return None, *ctx.call.backward(ctx.saved_tensors, cotangents, ctx.needs_input_grad[1:])

    @staticmethod
    def vmap(info: _Vmap, dims: tuple, call: _Call, *tensors: Tensor) -> tuple[tuple[Tensor, ...], int]:
        count = info.batch_size
        stacks = [t[None] if dim is None else t.movedim(dim, 0) for t, dim in zip(tensors, dims[1:])]
        if not call.operation.batched:
            slices = [_Eager.apply(call, *(expand(s, count)[i] for s in stacks)) for i in range(count)]
            return tuple(torch.stack(field) for field in zip(*slices)), 0
        size = max(stack.shape[1] for stack in stacks)
        merged = [
            s[0] if s.shape[:2] == (1, 1) else s.expand(count, size, *s.shape[2:]).flatten(0, 1)
            for s in stacks
        ]
        return tuple(output.unflatten(0, (count, size)) for output in _Eager.apply(call, *merged)), 0


def _rebuild(description: tuple) -> Operation:
    kind, first, second = description
    if kind == "Pullback":
        return Pullback(_rebuild(first), second)
    return _KINDS[kind](Settings(*first), _KINDS[kind].variant_type(*second))


def _parse(text: str) -> _Call:
    description, names, produced = ast.literal_eval(text)
    return _Call(_rebuild(description), names, produced)


@torch.library.custom_op("torchcert::run", mutates_args=(), schema="(str call, Tensor[] tensors) -> Tensor[]")
def _traced(call: str, tensors: list[Tensor]) -> list[Tensor]:
    parsed = _parse(call)
    # Tracing turns absent cotangents into zeros, each of which would cost a linear solve.
    present = {n: t for n, t in zip(parsed.names, tensors) if not n.startswith("c:") or bool(t.any())}
    with torch.no_grad():
        outputs = _Call(parsed.operation, tuple(present), parsed.produced).forward(list(present.values()))
    # A custom op must return fresh tensors with the strides that its fake promises.
    return [output.clone(memory_format=torch.contiguous_format) for output in outputs]


@_traced.register_fake
def _traced_layout(call: str, tensors: list[Tensor]) -> list[Tensor]:
    parsed = _parse(call)
    inputs = dict(zip(parsed.names, tensors))
    # A program that an earlier release exported asks only for the outputs that there were then.
    layout = map(parsed.operation.layout(inputs).__getitem__, parsed.produced)
    return [tensors[0].new_empty(batch_size(inputs), *shape, dtype=dtype) for shape, dtype in layout]


def _traced_save(ctx: Any, inputs: tuple, output: list[Tensor]) -> None:
    _parse(inputs[0]).save(ctx, inputs[1], output)
    ctx.needed = [tensor.requires_grad for tensor in inputs[1]]


def _traced_backward(ctx: Any, cotangents: list[Tensor | None]) -> tuple[None, list[Tensor | None]]:
    return None, ctx.call.backward(ctx.saved_tensors, cotangents, ctx.needed)


_traced.register_autograd(_traced_backward, setup_context=_traced_save)
