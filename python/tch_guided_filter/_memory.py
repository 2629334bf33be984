"""Memory for the kernels: their outputs, and the scratch that they ask for."""

import contextlib
import ctypes
import mmap
import sys
import threading
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

# malloc gives large blocks back to the system, and touching fresh pages costs more than filtering
# them. So on Linux large outputs get huge pages, and a few freed ones are kept for reuse.
_SMALLEST = 2 << 20 if sys.platform == "linux" else sys.maxsize
_KEPT = 256 << 20
_spare: list[mmap.mmap] = []


def _keep(block: mmap.mmap) -> None:
    _spare.append(block)
    with contextlib.suppress(IndexError):
        while sum(map(len, _spare[:])) > _KEPT:
            _spare.pop(0)


def _block(size: int) -> mmap.mmap:
    for block in _spare[::-1]:
        if len(block) == size:
            # Another thread may have taken it.
            with contextlib.suppress(ValueError):
                _spare.remove(block)
                return block
    try:
        block = mmap.mmap(-1, size, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    except (OSError, OverflowError):
        raise torch.cuda.OutOfMemoryError(f"out of memory for {size} bytes") from None
    with contextlib.suppress(OSError):
        block.madvise(mmap.MADV_HUGEPAGE)
    return block


def empty(
    size: Sequence[int], dtype: torch.dtype, device: torch.device, channels_last: bool = False
) -> Tensor:
    batch, channels, height, width = size
    sample = channels * height * width
    stride = (sample, height * width, width, 1)
    if channels_last:
        stride = (sample, 1, width * channels, channels)
    if batch * sample * dtype.itemsize < _SMALLEST or device.type != "cpu":
        return torch.empty_strided(size, stride, dtype=dtype, device=device)
    block = _block(batch * sample * dtype.itemsize)
    lease = memoryview(block)
    if len(block) <= _KEPT:
        weakref.finalize(lease, _keep, block).atexit = False
    storage = torch.frombuffer(lease, dtype=dtype).untyped_storage()
    return torch.empty(0, dtype=dtype, device=device).set_(storage, 0, size, stride)


_lent: dict[int, Tensor] = {}
# The exception that a callback has caught, for the call that it came from.
caught = threading.local()


def _callback(*types: Any) -> Callable[[Callable[..., int]], Any]:
    """Makes a C function that returns 0 if there is an exception."""

    def wrap(function: Callable[..., int]) -> Any:
        def guarded(*arguments: int) -> int:
            try:
                return function(*arguments)
            except BaseException as error:
                caught.error = error
                return 0

        return ctypes.CFUNCTYPE(ctypes.c_size_t, *types)(guarded)

    return wrap


@_callback(ctypes.c_ssize_t, ctypes.c_size_t)
def allocate(index: int, size: int) -> int:
    device = torch.device("cpu") if index < 0 else torch.device("cuda", index)
    memory = empty((1, 1, 1, size), torch.uint8, device)
    _lent[memory.data_ptr()] = memory
    return int(memory.data_ptr())


@_callback(ctypes.c_size_t, ctypes.c_size_t, ctypes.c_bool)
def copy(address: int, host: int, to_device: bool) -> int:
    memory = _lent[address].view(-1)
    given = torch.frombuffer((ctypes.c_char * len(memory)).from_address(host), dtype=torch.uint8)
    (memory if to_device else given).copy_(given if to_device else memory)
    return 1


@_callback(ctypes.c_size_t)
def release(address: int) -> int:
    del _lent[address]
    return 1
