"""CUDA's streams, and when the host must not wait for one."""

import torch
from torch import Tensor

from .settings import Settings

DEVICE_TYPE = "cuda"


def is_cuda(device: torch.device | None) -> bool:
    return device is not None and device.type == DEVICE_TYPE


def is_off_host(tensor: Tensor) -> bool:
    return not tensor.is_cpu


def stream_of(device: torch.device) -> int:
    """The handle of torch's current one."""
    return torch.cuda.current_stream(device).cuda_stream


def is_capturing() -> bool:
    """Whether work goes into a CUDA graph."""
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


def forbids_waiting(settings: Settings, like: Tensor) -> bool:
    return is_off_host(like) and (not settings.wait or is_capturing())


def refusal(settings: Settings, work: str, remedy: str = "") -> RuntimeError:
    """For `work` that the host has to steer."""
    return RuntimeError(
        f"{settings.layer} needs the host for {work}, so it cannot do that with wait=False, and a CUDA graph "
        f"cannot capture it. {remedy}{' ' * bool(remedy)}With wait=True, outside any graph, it can."
    )
