"""Calls the fused kernels through their C interface, which is in python/src."""

import ctypes
import os
import struct
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ._checks import FLOATS
from ._plain import Task

_TASKS = {"sum": 0, "mean": 1, "shrink": 2, "upsample": 3}
_TASKS |= {"filter": 4, "coefficients": 5, "averaged": 6, "pretrained": 7, "argmax": 8}
# The last two are in programs that were exported with the first pretrained formula.
_ENLARGING = "pretrained", "argmax", "enlarge", "classes"
_BORDERS = {"shrink": 0, "reflect": 1, "symmetric": 2}
_KINDS = {dtype: kind for kind, dtype in enumerate((*FLOATS, torch.uint8, torch.int64))}
_ERRORS = {"V": ValueError, "M": torch.cuda.OutOfMemoryError, "R": RuntimeError}
# `Call` and `Image` in call.rs, and `Scratch` in host.rs.
_head, _image = struct.Struct("=qQqQ4qd4q11d").pack, struct.Struct("=Q9q").pack
_scratch = struct.Struct("=QQ").pack
_NONE, _NO_SCRATCH, _ZEROS = bytes(80), _scratch(0, 0), [0.0] * 11


def _openmp(folder: Path) -> int:
    """The address of the function that runs on torch's threads, or 0."""
    for name in "libtorch_cpu.so", "libtorch_cpu.dylib":
        try:
            function = ctypes.CDLL(str(folder / name)).GOMP_parallel
        except (OSError, AttributeError):
            continue
        return ctypes.cast(function, ctypes.c_void_p).value or 0
    return 0


def _load() -> tuple[Any, str]:
    """The library, or why there is none."""
    file = Path(__file__).with_name("kernels.dll" if os.name == "nt" else "kernels.so")
    if not file.exists():
        return None, "it was installed without them"
    try:
        library = ctypes.CDLL(str(file))
    except OSError as error:
        return None, f"they do not load: {error}"
    for name in (
        "forward",
        "shapes",
        "backward",
        "compile",
        "usage",
        "names",
        "instructions",
        "fault",
    ):
        getattr(library, f"tgf_{name}").restype = ctypes.c_char_p
    library.tgf_fault.argtypes = library.tgf_is_off.argtypes = [ctypes.c_ssize_t]
    library.tgf_is_off.restype = ctypes.c_bool
    return library, ""


LIBRARY, MISSING = _load()

_FOLDER = Path(torch.__file__).parent / "lib"
_MAJOR = int((torch.version.cuda or "13").split(".")[0])
_NVRTC = [f"../../nvidia/cu{_MAJOR}/lib", "../../nvidia/cuda_nvrtc/lib", "."]
# `Installation` in host.rs, and the text that it points to.
_FOLDERS = ctypes.create_string_buffer("\n".join(str(_FOLDER / each) for each in _NVRTC).encode())
_INSTALLATION = (ctypes.c_size_t * 3)(_openmp(_FOLDER), _MAJOR, ctypes.addressof(_FOLDERS))


def takes(x: Tensor) -> bool:
    """Whether there can be kernels for its device. ROCm calls its devices CUDA."""
    return bool(x.is_cpu or (x.is_cuda and torch.version.hip is None))


def has_task(task: Task) -> bool:
    return task.name in _TASKS


def is_channels_last(x: Tensor) -> bool:
    return x.stride(1) == 1 and x.size(1) > 1


class _Call:
    """A task and its operands, packed. It keeps alive what it has had to copy."""

    def __init__(self, task: Task, operands: Sequence[Tensor | None], flag: Tensor) -> None:
        self.device, self.kept, weights, largest = flag.device, [flag], operands[3], None
        if weights is not None and task.name not in _ENLARGING:
            largest = weights.detach().nan_to_num(0, 0, 0).amax((2, 3), keepdim=True)
            self.kept.append(largest)
        index, stream = -1, 0
        if not flag.is_cpu:
            index, stream = flag.get_device(), torch.cuda.current_stream(self.device).cuda_stream
        self.bytes = _head(
            *(index, stream, torch.get_num_threads(), flag.data_ptr()),
            *(_TASKS[task.name], *(task.sides or (0, 0)), _BORDERS[task.border], task.eps),
            *(task.joint, task.single, task.weighted, task.corners),
            *(task.numbers or _ZEROS),
        ) + self.describe((*operands, largest))

    def describe(self, images: Sequence[Tensor | None]) -> bytes:
        packed = b""
        for x in images:
            if x is None:
                packed += _NONE
                continue
            if x.dtype not in _KINDS or x.dim() != 4 or x.device != self.device:
                raise ValueError(f"a kernel needs 4-dimensional floats on {self.device}")
            address = x.data_ptr()
            # The memory of a zero tensor or of a negated view does not hold its values.
            if x._is_zerotensor() or x.is_neg() or address % x.itemsize:
                x = torch.empty(x.shape, dtype=x.dtype, device=x.device).copy_(x.detach())
                address = x.data_ptr()
                self.kept.append(x)
            if not address:
                raise ValueError("a tensor has no memory")
            packed += _image(address, _KINDS[x.dtype], *x.shape, *x.stride())
        return packed


def _error(status: bytes) -> Exception:
    return _ERRORS[chr(status[0])](status[1:].decode())


def _run(function: Callable[..., bytes | None], packed: bytes, device: torch.device) -> bool:
    """Whether the kernels have taken a call. On a GPU they first say how much scratch it needs."""
    status = function(_INSTALLATION, packed + _NO_SCRATCH)
    if status and status.startswith(b"S"):
        scratch = torch.empty(int(status[1:]), dtype=torch.uint8, device=device)
        status = function(_INSTALLATION, packed + _scratch(scratch.data_ptr(), len(scratch)))
    if status and not status.startswith(b"D"):
        raise _error(status)
    return status is None


def empty(
    size: Sequence[int], dtype: torch.dtype, device: torch.device, channels_last: bool
) -> Tensor:
    layout = torch.channels_last if channels_last else torch.contiguous_format
    return torch.empty(size, dtype=dtype, device=device, memory_format=layout)


def output_size(task: Task, guide: Tensor | None, input: Tensor, weighted: bool) -> Sequence[int]:
    batch, channels, height, width = input.shape
    if guide is None:
        return input.shape if task.name in ("sum", "mean") else (batch, channels, *task.sides)
    if task.name in _ENLARGING:
        return batch, 1 if task.dtype == torch.int64 else channels, *(task.sides or guide.shape[2:])
    maps = guide.shape[1] + 1 if task.joint else 2
    if task.name == "upsample":
        return batch, (channels - int(task.weighted)) // maps, *guide.shape[2:]
    return (
        batch,
        channels if task.name == "filter" else channels * maps + int(weighted),
        height,
        width,
    )


def forward(task: Task, operands: Sequence[Tensor | None], flag: Tensor) -> Tensor | None:
    """None if no kernel takes the call. The `flag` of 0 becomes 1 if results may be spoiled."""
    guide, input, _, weights = operands
    assert input is not None
    size = output_size(task, guide, input, weights is not None)
    output = empty(size, task.dtype, flag.device, task.channels_last)
    call = _Call(task, operands, flag)
    packed = call.bytes + call.describe((output,)) + 4 * _NONE
    return output if _run(LIBRARY.tgf_forward, packed, flag.device) else None


def backward(
    task: Task,
    operands: Sequence[Tensor | None],
    flag: Tensor,
    grad: Tensor,
    needed: Sequence[bool],
) -> list[Tensor | None] | None:
    """The `needed` gradients, or None if no kernel takes the call."""
    call, shapes = _Call(task, operands, flag), (ctypes.c_size_t * 20)()
    if status := LIBRARY.tgf_shapes(call.bytes + 5 * _NONE + _NO_SCRATCH, shapes):
        raise _error(status)
    gradients: list[Tensor | None] = [None] * 4
    for index, x in enumerate(operands):
        if x is not None and needed[index]:
            kind, *size = shapes[5 * index : 5 * index + 5]
            gradients[index] = empty(size, FLOATS[kind], flag.device, is_channels_last(x))
    if not _run(LIBRARY.tgf_backward, call.bytes + call.describe((grad, *gradients)), flag.device):
        return None
    for index, (x, gradient) in enumerate(zip(operands, gradients, strict=True)):
        if x is not None and gradient is not None and (index > 1 or x.dtype != gradient.dtype):
            # One dimension at a time: how torch rounds a sum of all depends on the thread count.
            for dim in [dim for dim in (3, 2, 1, 0) if x.size(dim) < gradient.size(dim)]:
                gradient = gradient.sum(dim, keepdim=True)
            gradients[index] = gradient.to(x.dtype)
    return gradients


def compile_usual(architecture: str) -> str:
    """Compiles the CUDA kernels of the usual calls into the cache, and says where they are."""
    if MISSING:
        raise RuntimeError(f"the package has no kernels to compile, since {MISSING}")
    threads = ctypes.c_size_t(torch.get_num_threads())
    status: bytes = LIBRARY.tgf_compile(_INSTALLATION, architecture.encode(), threads)
    if not status.startswith(b"T"):
        raise _error(status)
    return status[1:].decode()
