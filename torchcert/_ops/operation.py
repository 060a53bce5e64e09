"""Operations that torch sees as one node: data-dependent inside, composable outside.

An operation maps a record of tensors to another, one row per instance. Its derivative is another
operation, so solver code only ever meets plain tensors, whatever transform the caller applies. Eager
calls go through an `autograd.Function`, which `torch.func` understands; traced calls go through a
custom op, which `torch.compile` and `torch.export` understand. Both run the same bodies.

An exported program holds an operation's class name, its settings and static options as plain tuples,
and the names of its inputs and outputs. So none of these may change without a migration in `custom.py`.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._core.batch import batch_size, expand
from .._core.conversion import is_shape_only, materialised
from .._core.numerics import scattered
from .._core.records import Tensors, named, read
from .._core.report import CALL, BackendRetired
from .._core.settings import Settings
from .._core.streams import forbids_waiting, refusal
from .._core.tape import THREAD, Applied
from .autograd import backpropagate, is_watched, recording

Inputs = TypeVar("Inputs")
Outputs = TypeVar("Outputs")


class Field(NamedTuple):
    """An output's dtype, and its shape per instance."""

    dtype: torch.dtype
    shape: tuple[int, ...] = ()
    blank: int = 0
    """What an instance without a solution has, if the dtype has no NaN."""


Layout = dict[str, Field]

KINDS: dict[str, type["Operation"]] = {}


class Operation(Generic[Inputs, Outputs]):
    """`static` is a named tuple of plain values: every option that is no tensor and is not in `settings`."""

    static_type: ClassVar[type]
    inputs_type: type[Inputs]
    differentiable: tuple[str, ...] = ()
    """The outputs that carry a gradient."""
    traceable = True
    """False when the static options hold Python objects, which cannot be written into a graph."""
    batched = True
    """False when the inputs do not have one row per instance, so `vmap` has to loop."""
    can_forgo_waiting = False
    """Whether it looks at `forbids_waiting`, or never waits."""
    waiting_cotangents: tuple[str, ...] = ()
    """The outputs through which no gradient passes without waiting."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        KINDS[cls.__name__] = cls

    def __init__(self, settings: Settings, static: Any) -> None:
        self.settings, self.static = settings, static

    def layout(self, inputs: Inputs) -> Layout:
        """The fields of `run`'s record that the caller gets, and the dtypes that they are cast to."""
        raise NotImplementedError

    def read_inputs(self, tensors: Tensors) -> Inputs:
        return read(self.inputs_type, tensors)

    def read_outputs(self, tensors: Tensors) -> Outputs:
        raise NotImplementedError

    def run(self, inputs: Inputs) -> Outputs:
        raise NotImplementedError

    def pullback(
        self, inputs: Inputs, outputs: Outputs, cotangents: Tensors, wanted: Sequence[str]
    ) -> Tensors:
        """Per-instance gradients of the `wanted` inputs; a missing one is zero."""
        with recording():
            tracked, leaves = self.track(inputs, wanted, batch_size(inputs, cotangents))
            found = named(self.run(tracked))
            return backpropagate([(found[name], seed) for name, seed in cotangents.items()], leaves)

    def track(self, inputs: Inputs, wanted: Sequence[str], size: int | None = None) -> tuple[Inputs, Tensors]:
        """The inputs cut from their graph, and the `wanted` ones, which track a gradient per instance."""
        size, detached = size or batch_size(inputs), {name: t.detach() for name, t in named(inputs).items()}
        leaves = {name: expand(detached[name], size).requires_grad_() for name in wanted}
        return self.read_inputs(detached | leaves), leaves

    def is_twice_differentiable(self, inputs: Inputs) -> bool:
        """Whether autograd may differentiate `pullback`."""
        return False

    def has_forward_mode(self, inputs: Inputs) -> bool:
        """Whether autograd may differentiate `pullback` in its cotangents."""
        return self.is_twice_differentiable(inputs)

    def refusal(self) -> RuntimeError:
        """Why it cannot run without waiting."""
        return refusal(self.settings, "this problem")

    def describe(self) -> tuple:
        return type(self).__name__, tuple(self.settings), tuple(self.static)

    def __call__(self, inputs: Inputs) -> Outputs:
        return self.apply(inputs, is_traced=torch.compiler.is_compiling())

    def apply(self, inputs: Inputs, *, is_traced: bool) -> Outputs:
        given = named(inputs)
        names, tensors, produced = tuple(given), list(given.values()), tuple(self.layout(inputs))
        if not is_traced:
            outputs = Call(self, names, produced).apply(tensors)
        elif self.traceable:
            run = torch.ops.torchcert.run if self.settings.wait else torch.ops.torchcert.enqueue
            outputs = run(f"{(self.describe(), names, produced)}", tensors)
        else:
            outputs = torch.compiler.disable(_apply)(Call(self, names, produced), tensors)
        return self.read_outputs(dict(zip(produced, outputs)))


class Pullback(Operation[Tensors, Tensors]):
    """The backward of `source`. Its inputs are prefixed `i:` (inputs), `o:` (outputs), `c:` (cotangents)."""

    def __init__(self, source: Operation, wanted: tuple[str, ...]) -> None:
        super().__init__(source.settings, ())
        self.source, self.wanted = source, wanted
        self.differentiable, self.batched = wanted, source.batched
        self.can_forgo_waiting, self.waiting_cotangents = source.can_forgo_waiting, source.waiting_cotangents

    def describe(self) -> tuple:
        return "Pullback", self.source.describe(), self.wanted

    def layout(self, inputs: Tensors) -> Layout:
        return {name: Field(inputs["i:" + name].dtype, inputs["i:" + name].shape[1:]) for name in self.wanted}

    def read_inputs(self, tensors: Tensors) -> Tensors:
        return tensors

    def read_outputs(self, tensors: Tensors) -> Tensors:
        return tensors

    def run(self, inputs: Tensors) -> Tensors:
        given, outputs, cotangents = (_with_role(inputs, role) for role in "ioc")
        source, size, gradients = self.source, batch_size(inputs), {}
        if size and cotangents:
            records = source.read_inputs(given), source.read_outputs(outputs)
            gradients = source.pullback(*records, cotangents, self.wanted)
        return {
            name: gradients[name] if name in gradients else given[name].new_zeros(size, *field.shape)
            for name, field in self.layout(inputs).items()
        }

    def has_forward_mode(self, inputs: Tensors) -> bool:
        return self.source.is_twice_differentiable(self.source.read_inputs(_with_role(inputs, "i")))

    def pullback(
        self, inputs: Tensors, outputs: Tensors, cotangents: Tensors, wanted: Sequence[str]
    ) -> Tensors:
        if not self.has_forward_mode(inputs):
            raise NotImplementedError(
                f"{self.settings.layer} has no derivative of this order here. Second derivatives exist for "
                "dense transport with reg > 0 in one process, and matrix games with two temperatures."
            )
        return super().pullback(inputs, outputs, cotangents, wanted)


class Pushforward(Pullback):
    """The forward-mode derivative of `source`, for tangents that are prefixed `t:`.

    The backward pass is linear in its cotangents, and this is its transpose.
    """

    traceable = False

    def layout(self, inputs: Tensors) -> Layout:
        return {name: Field(inputs["o:" + name].dtype, inputs["o:" + name].shape[1:]) for name in self.wanted}

    def run(self, inputs: Tensors) -> Tensors:
        given, outputs, tangents = (_with_role(inputs, role) for role in "iot")
        source, size = self.source, batch_size(inputs)
        records = source.read_inputs(given), source.read_outputs(outputs)
        if not source.has_forward_mode(records[0]):
            raise NotImplementedError(
                f"{self.settings.layer} has no forward-mode derivative here; use backward or jacrev. It "
                "exists for stored transport with reg > 0 in one process, and matrix games with two "
                "temperatures."
            )
        with recording():
            # Zeros would pass every test of whether the solution is exact enough for them.
            seeds = {name: _arbitrary(expand(outputs[name], size)).requires_grad_() for name in self.wanted}
            gradients = source.pullback(*records, seeds, tuple(tangents)) if size else {}
        found = backpropagate([(own, tangents.get(name)) for name, own in gradients.items()], seeds)
        return {name: found[name] if name in found else torch.zeros_like(seeds[name]) for name in self.wanted}

    def pullback(
        self, inputs: Tensors, outputs: Tensors, cotangents: Tensors, wanted: Sequence[str]
    ) -> Tensors:
        raise NotImplementedError(
            f"{self.settings.layer} cannot differentiate a forward-mode derivative; use jacfwd(jacrev(f))."
        )

    def has_forward_mode(self, inputs: Tensors) -> bool:
        return False


def _arbitrary(like: Tensor) -> Tensor:
    return (scattered(like.numel(), like.device) - 0.5).view(like.shape).to(like.dtype)


def _with_role(inputs: Tensors, role: str) -> Tensors:
    return {name[2:]: tensor for name, tensor in inputs.items() if name[0] == role}


class Call:
    """An operation with the names of its positional tensors. Not a tuple, which torch.func would open."""

    def __init__(self, operation: Operation, names: tuple[str, ...], produced: tuple[str, ...]) -> None:
        self.operation, self.names, self.produced = operation, names, produced

    def apply(self, tensors: Sequence[Tensor]) -> tuple[Tensor, ...]:
        if any(map(torch._C._functorch.is_legacy_batchedtensor, tensors)):
            return self._vectorised(tensors)
        if torch._C._are_functorch_transforms_active():
            return _Transformed.apply(self, *tensors)
        return (
            self.record(tensors) if torch.is_grad_enabled() or is_watched(tensors) else self.forward(tensors)
        )

    def record(self, tensors: Sequence[Tensor]) -> tuple[Tensor, ...]:
        """As a node of autograd."""
        if (tape := THREAD.tape) is None:
            return _Eager.apply(self, *tensors)
        outer, tape.steps = tape.steps, []
        outputs = _Eager.apply(self, *tensors)
        tape.steps = [*outer, Applied(self, tensors, outputs, tape.steps)]
        return outputs

    def _vectorised(self, tensors: Sequence[Tensor]) -> tuple[Tensor, ...]:
        """Under `is_grads_batched` or `vectorize`, which use an older `vmap` than `torch.func`'s."""
        level = torch._C._vmapmode_increment_nesting() - 1
        torch._C._vmapmode_decrement_nesting()
        stacks = [torch._remove_batch_dim(tensor, level, 1, 0) for tensor in tensors]
        return tuple(
            torch._add_batch_dim(own, 0, level) for own in self.mapped(stacks, max(map(len, stacks)))
        )

    def mapped(self, stacks: Sequence[Tensor], count: int) -> tuple[Tensor, ...]:
        """Over a first dimension of `count`, or of 1 where a tensor is shared."""
        if not self.operation.batched:
            slices = [self.apply([expand(s, count)[i] for s in stacks]) for i in range(count)]
            return tuple(torch.stack(field) for field in zip(*slices))
        size = max(stack.shape[1] for stack in stacks)
        merged = [
            s[0] if s.shape[:2] == (1, 1) else s.expand(count, size, *s.shape[2:]).flatten(0, 1)
            for s in stacks
        ]
        return tuple(output.unflatten(0, (count, size)) for output in self.apply(merged))

    def forward(self, tensors: Sequence[Tensor]) -> tuple[Tensor, ...]:
        device = tensors[0].device.type
        if is_shape_only(tensors[0]):
            return tuple(self.blanks(tensors))
        if torch.is_autocast_enabled(device):
            with torch.autocast(device, enabled=False):
                return self.forward(tensors)
        if not self.operation.can_forgo_waiting and forbids_waiting(self.operation.settings, tensors[0]):
            raise self.operation.refusal()
        CALL.settings = self.operation.settings
        inputs = self.operation.read_inputs(
            {name: materialised(t.detach()) for name, t in zip(self.names, tensors)}
        )
        try:
            outputs = named(self.operation.run(inputs))
        except BackendRetired:
            outputs = named(self.operation.run(inputs))
        layout = self.operation.layout(inputs)
        cast: dict[int, Tensor] = {}
        for name in self.produced:
            output, dtype = outputs[name], layout[name].dtype
            output = output if output.dtype == dtype else output.to(dtype)
            # Autograd would not tell apart two outputs that are one tensor.
            output = output.clone() if id(output) in cast else output
            cast[id(output)] = output
        return tuple(cast.values())

    def blanks(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        inputs = self.operation.read_inputs(dict(zip(self.names, tensors)))
        # A program that an earlier release exported asks only for the outputs that there were then.
        layout = map(self.operation.layout(inputs).__getitem__, self.produced)
        return [tensors[0].new_empty(batch_size(inputs), *own.shape, dtype=own.dtype) for own in layout]

    def save(self, ctx: Any, tensors: Sequence[Tensor], outputs: Sequence[Tensor]) -> None:
        ctx.call = self
        ctx.save_for_backward(*tensors, *outputs)
        ctx.set_materialize_grads(False)
        differentiable = self.operation.differentiable
        constant = (output for name, output in zip(self.produced, outputs) if name not in differentiable)
        ctx.mark_non_differentiable(*constant)

    def backward(
        self,
        saved: Sequence[Tensor],
        cotangents: Sequence[Tensor | None],
        needed: Sequence[bool],
        *,
        is_traced: bool,
    ) -> list[Tensor | None]:
        seeds = {
            "c:" + name: cotangent
            for name, cotangent in zip(self.produced, cotangents)
            if cotangent is not None and name in self.operation.differentiable
        }
        wanted = tuple(name for name, need in zip(self.names, needed) if need)
        gradients = (
            Pullback(self.operation, wanted).apply(self._in_roles(saved) | seeds, is_traced=is_traced)
            if seeds
            else {}
        )
        return [
            gradients[name].sum_to_size(tensor.shape) if name in gradients else None
            for name, tensor in zip(self.names, saved)
        ]

    def jvp(self, saved: Sequence[Tensor], tangents: Sequence[Tensor | None]) -> tuple[Tensor | None, ...]:
        seeds = {
            "t:" + name: own
            for name, own in zip(self.names, tangents)
            if own is not None and own.is_floating_point()
        }
        moved = tuple(name for name in self.produced if name in self.operation.differentiable)
        found = Pushforward(self.operation, moved)(self._in_roles(saved) | seeds)
        return tuple(map(found.get, self.produced))

    def _in_roles(self, saved: Sequence[Tensor]) -> Tensors:
        return dict(
            zip(["i:" + name for name in self.names] + ["o:" + name for name in self.produced], saved)
        )


class _Vmap(NamedTuple):
    batch_size: int


def _apply(call: Call, tensors: Sequence[Tensor]) -> tuple[Tensor, ...]:
    return call.apply(tensors)


class _Eager(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, call: Call, *tensors: Tensor) -> tuple[Tensor, ...]:
        _Transformed.setup_context(ctx, (call, *tensors), outputs := call.forward(tensors))
        return outputs

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        needed, is_traced = ctx.needs_input_grad[1:], torch.compiler.is_compiling()
        return None, *ctx.call.backward(ctx.saved_tensors, cotangents, needed, is_traced=is_traced)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        return ctx.call.jvp(ctx.saved_tensors, tangents)


class _Transformed(_Eager):
    """In the form that `torch.func` needs, which takes longer to apply."""

    @staticmethod
    def forward(call: Call, *tensors: Tensor) -> tuple[Tensor, ...]:  # type: ignore[override]
        return call.forward(tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple[Tensor, ...]) -> None:
        inputs[0].save(ctx, inputs[1:], output)
        if forward_ad._current_level >= 0:
            ctx.save_for_forward(*inputs[1:], *output)

    @staticmethod
    def vmap(info: _Vmap, dims: tuple, call: Call, *tensors: Tensor) -> tuple[tuple[Tensor, ...], int]:
        stacks = [t[None] if dim is None else t.movedim(dim, 0) for t, dim in zip(tensors, dims[1:])]
        return call.mapped(stacks, info.batch_size), 0
