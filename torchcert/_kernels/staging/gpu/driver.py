"""NVIDIA's driver, through `cuda-bindings`. Memory, streams and the context are torch's own."""

import ctypes
import functools
from array import array
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from cuda.bindings import driver

from ...._core.streams import stream_of
from .code import ENTRY


class Card:
    def __init__(self, device: torch.device) -> None:
        _checked(driver.cuInit(0))
        self.device, handle = device, _checked(driver.cuDeviceGet(device.index or 0))
        self.processors, self.may_cooperate = (
            _checked(driver.cuDeviceGetAttribute(getattr(driver.CUdevice_attribute, name), handle))
            for name in ("CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT", "CU_DEVICE_ATTRIBUTE_COOPERATIVE_LAUNCH")
        )
        self._context = _checked(driver.cuDevicePrimaryCtxRetain(handle))

    def load(self, ptx: str, lanes: int) -> tuple[Any, int]:
        """The function, which is never unloaded, and how many of its blocks the card holds at once."""
        with self._current():
            module = _checked(driver.cuModuleLoadData(ptx.encode() + b"\0"))
            function = _checked(driver.cuModuleGetFunction(module, ENTRY.encode()))
            resident = _checked(driver.cuOccupancyMaxActiveBlocksPerMultiprocessor(function, lanes, 0))
        return function, resident * self.processors

    def launch(self, function: Any, blocks: int, lanes: int, words: list[int], *, cooperative: bool) -> None:
        """The driver copies the words before it returns. Only a `cooperative` launch has all blocks run."""
        table = array("q", words)
        parameters = (ctypes.c_void_p * 1)(table.buffer_info()[0])
        stream = driver.CUstream(stream_of(self.device))
        arguments = function, blocks, 1, 1, lanes, 1, 1, 0, stream, ctypes.addressof(parameters)
        with self._current():
            _checked(
                driver.cuLaunchCooperativeKernel(*arguments)
                if cooperative
                else driver.cuLaunchKernel(*arguments, 0)
            )

    @contextmanager
    def _current(self) -> Iterator[None]:
        """This thread may have another card's context, or none."""
        _checked(driver.cuCtxPushCurrent(self._context))
        try:
            yield
        finally:
            _checked(driver.cuCtxPopCurrent())


card_of = functools.cache(Card)


def _checked(answer: tuple) -> Any:
    if answer[0] != driver.CUresult.CUDA_SUCCESS:
        raise RuntimeError(f"the CUDA driver answered {answer[0].name}")
    return answer[-1]
