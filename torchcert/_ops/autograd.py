"""Autograd inside an operation, whatever mode its caller is in."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._core.records import Tensors

Seeded = Iterable[tuple[Tensor, Tensor | None]]
"""Outputs, each with its cotangent."""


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


def is_watched(inputs: Any) -> bool:
    """Whether autograd or a transform has to see a call on this flat record."""
    if torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0:
        return True
    return torch.is_grad_enabled() and any([field.requires_grad for field in inputs if field is not None])  # noqa: C419


def has_saving_hooks() -> bool:
    """As under activation checkpointing."""
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks(""):
            return False
    except RuntimeError:
        return True


def savable(tensor: Tensor) -> Tensor:
    """`tensor`, or a copy that autograd can save if it was made under `inference_mode`."""
    return tensor.clone() if tensor.is_inference() and not torch.is_inference_mode_enabled() else tensor


def backpropagate(seeded: Seeded, leaves: Tensors) -> Tensors:
    """The gradient in each leaf that the outputs depend on."""
    gradients = _gradients(seeded, list(leaves.values()), keep=False)
    return {name: gradient for name, gradient in zip(leaves, gradients) if gradient is not None}


def gradient_in(leaf: Tensor, seeded: Seeded) -> Tensor | None:
    """The same for one leaf, keeping the graph."""
    return _gradients(seeded, [leaf], keep=True)[0]


def _gradients(seeded: Seeded, leaves: list[Tensor], *, keep: bool) -> Sequence[Tensor | None]:
    live = [(output, seed) for output, seed in seeded if seed is not None and output.requires_grad]
    if not live:
        return [None] * len(leaves)
    outputs, seeds = zip(*((output, seed.expand_as(output).to(output.dtype)) for output, seed in live))
    is_transposed = any(seed.requires_grad for seed in seeds)  # by forward mode
    return torch.autograd.grad(
        outputs, leaves, seeds, keep or is_transposed, is_transposed, allow_unused=True
    )
