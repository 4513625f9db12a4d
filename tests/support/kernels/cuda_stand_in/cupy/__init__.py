"""A strict stand-in for the part of CuPy that pcbr uses. It runs the real kernels on the CPU.

What CuPy lets pass, and a GPU would punish, is an AssertionError here. Work on a stream happens
only when that stream is synchronised, so reading too early gives poison.
Every name without an underscore is checked against the real CuPy.
"""

import math as _math
import re as _re
import threading as _threading
import types as _types
import weakref as _weakref

import numpy as _np
import simulated_gpu as _gpu

_machine = _gpu.machine
_POINTEES = {
    "uint4": ("u1", 16),
    "i64": ("i8", 8),
    "unsigned char": ("u1", 1),
    "unsigned short": ("u2", 2),
}


class _Current(_threading.local):
    def __init__(self):
        self.devices, self.streams = [], []

    @property
    def device(self):
        assert self.devices, "no device was chosen on this thread"
        return self.devices[-1]

    @property
    def stream(self):
        stream = self.streams[-1] if self.streams else self.device._null_stream
        assert stream._device == self.device._id, "the stream belongs to another device"
        return stream


_current = _Current()


class _Stream:
    def __init__(self, non_blocking):
        self._device, self._queue = _current.device._id, []

    def __enter__(self):
        _current.streams.append(self)
        return self

    def __exit__(self, *exception):
        _current.streams.pop()

    def _enqueue(self, work, read=(), written=()):
        _machine.check()
        for memory in (array._memory for array in [*read, *written]):
            assert memory.device == self._device, "the array is on another device"
            assert memory.writer in (None, self) or not memory.writer._queue, "two streams race"
        for array in written:
            array._memory.writer = self
        _machine.busy_streams.add(self)
        self._queue.append(work)

    def synchronize(self):
        _machine.overlapped |= len(_machine.busy_streams) > 1
        _machine.busy_streams.discard(self)
        queue, self._queue = self._queue, []
        _machine.check()
        _machine.unhung.wait()
        for work in queue:
            work()


class _Device:
    def __init__(self, device):
        self._id = device

    def use(self):
        if not 0 <= self._id < _machine.devices:
            raise _gpu.CudaError(101)
        _current.devices = [self]
        self._null_stream = _Stream(False)

    @property
    def attributes(self):
        return {"MultiProcessorCount": 2}


class _Memory:
    """Counted as in use until the work queued on it has run, which errs on the high side."""

    def __init__(self, host):
        self.device, self.writer, used = _current.device._id, None, _machine.used
        if used[self.device] + host.nbytes > _machine.memory_bytes:
            raise MemoryError
        used[self.device] += host.nbytes
        _machine.peak = max(_machine.peak, used[self.device])
        self.address = host.ctypes.data

        def free(device=self.device, size=host.nbytes):
            used[device] -= size

        _weakref.finalize(host, free)


class ndarray:
    def __init__(self, host, memory=None):
        self._host, self._memory = host, memory or _Memory(host)

    @property
    def shape(self):
        return self._host.shape

    def __array__(self, *arguments, **options):
        raise AssertionError("a device array was used as a host array")

    def __getitem__(self, key):
        return ndarray(self._host[key], self._memory)

    def _match(self, host):
        assert isinstance(host, _np.ndarray) and host.flags.c_contiguous
        assert (host.shape, host.dtype) == (self.shape, self._host.dtype)
        assert self._host.flags.c_contiguous

    def set(self, arr):
        self._match(arr)
        _machine.uploads.append(arr.nbytes)
        _current.stream._enqueue(lambda: _np.copyto(self._host, arr), written=[self])

    def get(self, stream, out, blocking):
        self._match(out)
        assert not blocking and getattr(out, "pinned", False), "only pinned copies overlap"
        stream._enqueue(lambda: _np.copyto(out, self._host), read=[self])


def empty(shape, dtype):
    _machine.check()
    assert _math.prod(shape), "an empty array has a null pointer"
    return ndarray(_np.full(shape, _gpu.POISON, dtype))


def _filled(array, value):
    _current.stream._enqueue(lambda: _np.copyto(array._host, value), written=[array])
    return array


def zeros(shape, dtype):
    return _filled(empty(shape, dtype), _np.zeros((), dtype))


def asarray(a):
    return _filled(empty(a.shape, a.dtype), a.copy())


class RawKernel:
    def __init__(self, code, name, options):
        assert isinstance(options, tuple)
        self._code, self._name = _machine.edit_source(code), name

    def compile(self):
        found = _re.search(
            rf'extern "C" __global__ void \S+\s+{self._name}\((.*?)\)', self._code, _re.S
        )
        self._parameters = [_re.sub(r"\w+$", "", each).strip() for each in found[1].split(",")]
        self._max_threads = int(_re.search(r"int THREADS = (\d+)", self._code)[1])

    def __call__(self, grid, block, args, shared_mem=0):
        grid, block = ((*dims, 1, 1)[:3] for dims in (grid, block))
        limits = (1 << 31) - 1, 65535, 65535, 1024, 1024, 64
        assert all(
            type(n) is int and 1 <= n <= m for n, m in zip(grid + block, limits, strict=True)
        ), "launch shape"
        assert _math.prod(block) <= self._max_threads, "launch shape"
        assert 0 <= shared_mem <= 48 << 10, "shared memory"
        assert isinstance(args, tuple) and len(args) == len(self._parameters), "argument count"
        values, written = [], []
        for parameter, argument in zip(self._parameters, args, strict=True):
            if parameter == "i64":
                assert type(argument) in (int, _np.int64), "scalar type"
                values.append(int(argument))
                continue
            dtype, alignment = _POINTEES[parameter.removeprefix("const ").removesuffix(" *")]
            assert isinstance(argument, ndarray), "host array"
            values.append(host := argument._host)
            assert host.dtype == dtype, "element type"
            assert host.flags.c_contiguous, "contiguity"
            assert (host.ctypes.data - argument._memory.address) % alignment == 0, "alignment"
            written += [] if parameter.startswith("const") else [argument]
        outputs = [array._host for array in written]
        _machine.launches.append((self._name, grid, _current.device._id))
        _current.stream._enqueue(
            lambda: _gpu.execute(self._code, self._name, grid, block, values, outputs),
            [argument for argument in args if isinstance(argument, ndarray)],
            written,
        )


class _MemoryPool:
    def free_all_blocks(self):
        _machine.freed_by.append(_threading.current_thread().name)
        _machine.check()


def get_default_memory_pool():
    return _MemoryPool()


cuda = _types.SimpleNamespace(
    Device=_Device,
    Stream=_Stream,
    MemoryPool=_MemoryPool,
    get_current_stream=lambda: _current.stream,
    runtime=_types.SimpleNamespace(
        CUDARuntimeError=_gpu.CudaError,
        getDeviceCount=lambda: _machine.count(),
        driverGetVersion=lambda: _machine.driver,
    ),
    driver=_types.SimpleNamespace(CUDADriverError=_gpu.CudaError),
)
