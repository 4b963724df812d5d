"""One device's built program, its queue and its reusable buffers."""

import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.resources import files
from typing import Any

import numpy as np

from ..._types import Array
from ...exceptions import BackendError
from .devices import Device, import_pyopencl, require_own_process

_GROUP_SIZE = 64
_LARGEST_BUFFER = 256 * 2**20


def program_source(single: bool) -> str:
    """All the kernels, in one of the two precisions."""
    names = "real_single" if single else "real_double", "envelope", "recurrence", "modes"
    return "\n".join(
        f'#line 1 "{name}.cl"\n' + files(__package__).joinpath(f"{name}.cl").read_text("utf-8")
        for name in names
    )


class Runtime:
    """Runs kernels in order, on buffers known by name. Use it inside `exclusive`."""

    def __init__(self, device: Device, single: bool, constants: Mapping[str, int]) -> None:
        self.cl, self.device = import_pyopencl(), device
        self.largest_buffer = min(device.handle.max_mem_alloc_size, _LARGEST_BUFFER)
        self._lock = threading.Lock()
        self._buffers: dict[str, Any] = {}
        self._uploads: list[Any] = []
        self._events: list[tuple[str, Any]] | None = None
        with self.exclusive():
            self._context = self.cl.Context([device.handle])
            self._queue = self.cl.CommandQueue(self._context)
            # One size for every launch: some drivers compile again for each new one.
            self.group_size, limit = 0, min(device.handle.max_work_item_sizes[0], _GROUP_SIZE)
            while not 0 < self.group_size <= limit:
                self.group_size = 1 << (limit.bit_length() - 1)
                self._kernels = self._build(single, {**constants, "GROUP_SIZE": self.group_size})
                limit = min(map(self._largest_group, self._kernels.values()))

    def _build(self, single: bool, constants: Mapping[str, int]) -> dict[str, Any]:
        options = ["-cl-std=CL1.2", *(f"-D{name}={value}" for name, value in constants.items())]
        with warnings.catch_warnings():
            # Some compilers chatter on every build.
            warnings.simplefilter("ignore", self.cl.CompilerWarning)
            program = self.cl.Program(self._context, program_source(single)).build(options)
        return {kernel.function_name: kernel for kernel in program.all_kernels()}

    def _largest_group(self, kernel: Any) -> int:
        query = self.cl.kernel_work_group_info.WORK_GROUP_SIZE
        return kernel.get_work_group_info(query, self.device.handle)

    @contextmanager
    def exclusive(self) -> Iterator[None]:
        """Keep other threads off the buffers, and report the driver's errors as ours."""
        require_own_process()
        with self._lock:
            try:
                yield
            except self.cl.Error as error:
                raise BackendError(
                    f"OpenCL failed on {self.device.name}: {' '.join(str(error).split())[:400]}; "
                    'choose another from `sersiclets devices`, or backend="cpu"'
                ) from error

    @contextmanager
    def recording(self) -> Iterator[list[tuple[str, Any]]]:
        """Collect timed events, each marked "upload", "kernel" or "download"."""
        timed = self.cl.command_queue_properties.PROFILING_ENABLE
        plain, self._queue = self._queue, self.cl.CommandQueue(self._context, properties=timed)
        self._events = []
        try:
            yield self._events
        finally:
            self._queue, self._events = plain, None

    def _note(self, kind: str, event: Any) -> None:
        if self._events is not None:
            self._events.append((kind, event))

    def buffer(self, name: str, n_bytes: int = 0) -> Any:
        """The buffer of this name, replaced only if it is too small."""
        if name not in self._buffers or self._buffers[name].size < n_bytes:
            self._buffers.pop(name, None)
            # With room to spare, since the number of points drifts during a fit.
            size = max(min(n_bytes * 3 // 2, self.largest_buffer), n_bytes)
            self._buffers[name] = self.cl.Buffer(self._context, self.cl.mem_flags.READ_WRITE, size)
        return self._buffers[name]

    def upload(self, name: str, values: Array) -> Any:
        """Start copying a contiguous array into a buffer, and return the buffer."""
        buffer = self.buffer(name, values.nbytes)
        event = self.cl.enqueue_copy(self._queue, buffer, values, is_blocking=False)
        self._uploads.append(event)  # dropping it would wait for the copy
        self._note("upload", event)
        return buffer

    def launch(self, name: str, groups: tuple[int, int], *arguments: Any) -> None:
        """Start a kernel on rows of work-groups. Arguments are buffers and integers."""
        kernel = self._kernels[name]
        for index, value in enumerate(arguments):
            kernel.set_arg(index, value if isinstance(value, self.cl.Buffer) else np.int32(value))
        sizes = (groups[0] * self.group_size, groups[1]), (self.group_size, 1)
        self._note("kernel", self.cl.enqueue_nd_range_kernel(self._queue, kernel, *sizes))

    def download(self, name: str, out: Array) -> None:
        """Wait for all that was started, and fill ``out`` from a buffer."""
        target = out if out.flags.c_contiguous else np.empty(out.shape)
        self._note("download", self.cl.enqueue_copy(self._queue, target, self._buffers[name]))
        self._uploads.clear()
        if target is not out:
            out[...] = target
