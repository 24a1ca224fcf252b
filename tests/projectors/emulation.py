"""A stand-in for CuPy that runs the shipped CUDA source on the host.

Its arrays refuse to become NumPy's or to mix with them, as CuPy's do. Every launch is held to
the kernel's signature, and every name and keyword used is recorded for checking against CuPy.
A copy on a stream of its own is put off until the host waits for it, so that races show.
"""

import contextlib
import ctypes
import functools
import itertools
import re
import subprocess
import tempfile
import threading
import time
import types
import weakref
from pathlib import Path

import numpy as np
import scipy.fft
import scipy.ndimage

import slicerecon

SOURCES = sorted(Path(slicerecon.__file__).parent.rglob("*.cu"))
# (owner, name, keywords) of every call.
USED = set()
# Names: of our kernels, and of CuPy's calls, once for each kernel that they launch.
LAUNCHES = []
# How many values each copy had, and the name of each call in which the host waits for the device.
TO_HOST, TO_DEVICE, WAITS = [], [], []
# The page-locked buffers that are alive.
LOCKED = weakref.WeakSet()
# What a test may change: the GPUs' buses, and the most bytes in one allocation.
MACHINE = types.SimpleNamespace(buses=["0000:01:00.0"], largest=np.inf, pooled=0)
MACHINE.free, MACHINE.total = 2**33, 2**34
MACHINE.uuids = {}
CURRENT = threading.local()
# When each allocation was made, by its id, on a clock that events read too.
_CLOCK, _MADE = itertools.count(), {}

_NO_KERNEL = {"empty", "reshape", "ravel", "swapaxes", "transpose", "view", "broadcast_to"}
_NO_KERNEL |= {"get_default_memory_pool"}
_NO_KERNEL |= {"__len__", "__float__", "__bool__", "__int__"}
_WAITING = {"__float__", "__bool__", "__int__", "item", "flatnonzero", "nonzero", "unique"}
# CuPy sorts along an axis with Thrust, which allocates, launches several kernels and waits.
_SORTS = {"sort", "argsort", "median", "partition"}
_SCALARS = {"int": (np.int32, ctypes.c_int), "float": (np.float32, ctypes.c_float)}
_POINTERS = {
    "float": [np.float32],
    "float2": [np.float32, np.complex64],
    "float4": [np.float32, np.complex64],
    "double": [np.float64],
    "int": [np.int32],
    "int2": [np.int32],
    "unsigned": [np.uint32],
    "long long": [np.int64],
}
_PRELUDE = """
#include <coroutine>
#include <math.h>
#include <string.h>
#define __global__
#define __device__
#define __shared__ static thread_local
#define __syncthreads() co_await std::suspend_always()
static thread_local struct { unsigned x, y; } threadIdx, blockIdx, blockDim;
struct float2 { float x, y; };
struct float4 { float x, y, z, w; };
struct int2 { int x, y; };
// A thread of a kernel with barriers, which runs from one to the next.
struct Thread {
    struct promise_type {
        Thread get_return_object() {
            return {std::coroutine_handle<promise_type>::from_promise(*this)};
        }
        std::suspend_always initial_suspend() { return {}; }
        std::suspend_always final_suspend() noexcept { return {}; }
        void return_void() {}
        void unhandled_exception() {}
    };
    std::coroutine_handle<> handle;
};
template <class Call> static void run_block(Call call) {
    if constexpr (requires { call().handle; }) {
        std::coroutine_handle<> threads[1024];
        for (unsigned k = 0; k < blockDim.x; k++) threads[k] = call().handle;
        for (unsigned left = blockDim.x; left;)
            for (threadIdx.x = 0; threadIdx.x < blockDim.x; threadIdx.x++) {
                auto &thread = threads[threadIdx.x];
                if (thread && (thread.resume(), thread.done()))
                    thread.destroy(), thread = {}, left--;
            }
    } else for (threadIdx.x = 0; threadIdx.x < blockDim.x; threadIdx.x++) call();
}
static int2 make_int2(int x, int y) { return {x, y}; }
static float4 make_float4(float x, float y, float z, float w) { return {x, y, z, w}; }
static int __float_as_int(float value) { int bits; memcpy(&bits, &value, 4); return bits; }
static int min(int a, int b) { return a < b ? a : b; }
static int max(int a, int b) { return a > b ? a : b; }
static float __fdividef(float a, float b) { return a / b; }
static float2 make_float2(float x, float y) { return {x, y}; }
static float __int_as_float(int bits) { float value; memcpy(&value, &bits, 4); return value; }
static void sincospif(float x, float *s, float *c) { *s = sin(M_PI * x); *c = cos(M_PI * x); }
"""
_LAUNCHER = """
extern "C" void launch_{name}(unsigned blocks_, unsigned jobs_, unsigned threads_, {parameters}) {{
    blockDim.x = threads_;
    for (blockIdx.y = 0; blockIdx.y < jobs_; blockIdx.y++)
        for (blockIdx.x = 0; blockIdx.x < blocks_; blockIdx.x++)
            run_block([&] {{ return {name}({arguments}); }});
}}
"""


def forget():
    for record in (LAUNCHES, TO_HOST, TO_DEVICE, WAITS):
        record.clear()


def _taped(function):
    """Let `replayed` keep a call's result, and later give it without doing anything."""

    @functools.wraps(function)
    def call(*arguments, **keywords):
        if (tape := getattr(CURRENT, "tape", None)) is None:
            return function(*arguments, **keywords)
        if not isinstance(tape, list):
            return next(tape)
        CURRENT.tape = None
        try:
            result = function(*arguments, **keywords)
        finally:
            CURRENT.tape = tape
        tape.append(result.copy() if isinstance(result, np.ndarray) else result)
        return result

    return call


def replayed(work):
    """Do some work, and again with a device that does nothing. Return the seconds of that."""
    CURRENT.tape = tape = []
    try:
        work()
        times = []
        for _ in range(5):
            CURRENT.tape, start = iter(tape), time.perf_counter()
            work()
            times.append(time.perf_counter() - start)
            assert next(CURRENT.tape, tape) is tape, "the work did not repeat itself"
        return np.median(times)
    finally:
        CURRENT.tape = None


def _inside(value):
    if isinstance(value, np.ndarray):
        raise TypeError("a NumPy array was used on the device")
    if isinstance(value, list | tuple):
        return type(value)(map(_inside, value))
    return value._values if isinstance(value, DeviceArray) else value


def _outside(value):
    if isinstance(value, tuple):
        return tuple(map(_outside, value))
    return DeviceArray(np.asarray(value)) if isinstance(value, np.ndarray | np.generic) else value


def _in_transform(name, values, n=None, norm="backward", overwrite_x=False, **_):
    """The kernels of a transform, as CuPy's source has them: cuFFT's, and those around it."""
    inverse, axes = name.startswith("i"), 1 if name.endswith("fft") else 2
    pads = not inverse and n is not None and n > values.shape[-1]
    copies = not pads and (values.base is not None or (inverse and not overwrite_x))
    return axes + 2 * pads + copies + (inverse and norm == "backward")


def _kernels(owner, name, given, keywords):
    if owner.endswith("fft"):
        return _in_transform(name, given[0], **keywords)
    if name in ("concatenate", "stack"):
        # A copy of each part, or else one kernel with a table of them.
        return len(given[0]) if len(given[0]) <= 8 else 3
    return 8 if name in _SORTS else 1


def _wrapped(owner, name, function):
    @_taped
    def call(*arguments, **keywords):
        USED.add((owner, name, frozenset(keywords)))
        given = _inside(arguments)
        with np.errstate(all="ignore"):
            result = function(*given, **{k: _inside(v) for k, v in keywords.items()})
        index = given[0] if name.endswith("etitem__") else ()
        index = index if isinstance(index, tuple) else (index,)
        if name in _WAITING | _SORTS or any(getattr(i, "dtype", 0) == np.bool_ for i in index):
            WAITS.append(name)
        source = getattr(function, "__self__", None) if owner == "ndarray" else given[:1]
        may_be_a_view = name in ("__getitem__", "ascontiguousarray", "astype", "reshape", "ravel")
        if may_be_a_view:
            source = source if owner == "ndarray" else source[0]
            is_free = np.may_share_memory(result, source) or isinstance(result, np.generic)
        else:
            is_free = name in _NO_KERNEL
        if not is_free:
            LAUNCHES.extend([f"cupy {name}"] * _kernels(owner, name, given, keywords))
        return _outside(result)

    return call


def _owner(values):
    return values if values.base is None else values.base


class DeviceArray:
    __array_ufunc__ = None

    def __init__(self, values):
        if values.nbytes > MACHINE.largest:
            raise MemoryError(f"Out of memory allocating {values.nbytes:,} bytes")
        self._values = values
        if values.base is None:
            _MADE[id(values)] = next(_CLOCK)

    @property
    def base(self):
        USED.add(("ndarray", "base", frozenset()))
        if (values := self._values.base) is not None:
            (whole := object.__new__(DeviceArray))._values = values
            return whole

    def set(self, arr, stream):
        USED.add(("ndarray", "set", frozenset()))
        TO_DEVICE.append(arr.size)
        stream.copy(self._values, arr, self._values)

    def get(self, *, stream, out, blocking):
        USED.add(("ndarray", "get", frozenset(["stream", "out", "blocking"])))
        TO_HOST.append(out.size)
        stream.copy(out, self._values, self._values)

    def __array__(self, *_, **__):
        raise TypeError("a device array was converted to NumPy")

    @property
    @_taped
    def data(self):
        USED.add(("ndarray", "data", frozenset()))
        return types.SimpleNamespace(ptr=self._values.ctypes.data)

    @_taped
    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        found = getattr(self._values, name)
        USED.add(("ndarray", name, frozenset()))
        return _wrapped("ndarray", name, found) if callable(found) else _outside(found)


def _operator(name):
    return _taped(lambda self, *rest: _wrapped("ndarray", name, getattr(self._values, name))(*rest))


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or"):
    for _form in ("", "r", "i"):
        setattr(DeviceArray, f"__{_form}{_name}__", _operator(f"__{_form}{_name}__"))
for _name in "getitem setitem neg invert abs int float bool len lt le gt ge eq ne".split():  # noqa: SIM905
    setattr(DeviceArray, f"__{_name}__", _operator(f"__{_name}__"))


def signatures(code):
    """Each kernel's parameters, as (type, star, name)."""
    return {
        name: [
            re.fullmatch(r"\s*(?:const )?(.*?) ?(\*?)(\w+)\s*", parameter).groups()
            for parameter in text.split(",")
        ]
        for name, text in re.findall(r"__global__ void (\w+)\((.*?)\)", code, re.DOTALL)
    }


def _with_barriers(kernel):
    """Make a coroutine of a kernel that has barriers. No thread may leave before one."""
    if "__syncthreads" not in kernel[0]:
        return kernel[0]
    return kernel[0].replace('extern "C" __global__ void', "Thread")


@functools.cache
def _compiled(code):
    launchers = [
        _LAUNCHER.format(
            name=name,
            parameters=", ".join(" ".join(parameter) for parameter in parameters),
            arguments=", ".join(parameter[2] for parameter in parameters),
        )
        for name, parameters in signatures(code).items()
    ]
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(folder, "kernels.cpp"), Path(folder, "kernels.so")
        threads = re.sub(r'^extern "C".*?^}', _with_barriers, code, flags=re.DOTALL | re.MULTILINE)
        source.write_text(_PRELUDE + threads + "".join(launchers))
        flags = ["-std=c++20", "-O2", "-shared", "-fPIC"]
        subprocess.run(["g++", *flags, "-o", library, source], check=True)
        return ctypes.CDLL(str(library)), signatures(code)


def _packed(value, kind, is_pointer, name):
    if not is_pointer:
        if type(value) is not _SCALARS[kind][0]:
            raise TypeError(f"{name} is a {type(value).__name__}, but the kernel takes {kind}")
        return _SCALARS[kind][1](value.item())
    values = value._values
    if values.dtype not in _POINTERS[kind] or not values.flags.c_contiguous:
        raise TypeError(f"{name} is no contiguous array of {kind}")
    return ctypes.c_void_p(values.ctypes.data)


class RawModule:
    @_taped
    def __init__(self, *, code):
        USED.add(("cupy", "RawModule", frozenset(["code"])))
        self._library, self._signatures = _compiled(code)

    def get_function(self, name):
        @_taped
        def launch(grid, block, arguments):
            assert 0 < grid[0] < 2**31 and 0 < grid[1] < 2**16 and 0 < block[0] <= 1024
            pairs = zip(arguments, self._signatures[name], strict=True)
            LAUNCHES.append(name)
            packed = [_packed(value, *parameter) for value, parameter in pairs]
            self._library[f"launch_{name}"](*grid, *block, *packed)

        return launch


class _Namespace(types.ModuleType):
    def __init__(self, name, like):
        super().__init__(name)
        self._like = like

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        return _wrapped(self.__name__, name, getattr(self._like, name))


class _Recorded:
    """Attributes, whose use is noted under their dotted path."""

    def __init__(self, path, **attributes):
        self._path, self._attributes = path, attributes

    def __getattr__(self, name):
        if name not in self._attributes:
            raise AttributeError(name)
        USED.add((self._path, name, frozenset()))
        return self._attributes[name]


class _Device(contextlib.nullcontext):
    def use(self):
        USED.add(("cupy.cuda.Device", "use", frozenset()))
        CURRENT.index = self.enter_result


class _Stream:
    def __init__(self, *, non_blocking=False):
        self._after, self._copies = -1, []

    def record(self):
        USED.add(("cupy.cuda.Stream", "record", frozenset()))
        return next(_CLOCK)

    def wait_event(self, event):
        USED.add(("cupy.cuda.Stream", "wait_event", frozenset()))
        self._after = max(self._after, event)

    def copy(self, target, source, on_device):
        if _MADE.get(id(_owner(on_device)), 0) > self._after:
            raise RuntimeError("a copy may overtake the kernels that use its memory")
        if target.shape != source.shape or not (target.flags.forc and source.flags.forc):
            raise ValueError("a copy needs contiguous arrays of one shape")
        self._copies.append((target, source))

    @_taped
    def synchronize(self):
        USED.add(("cupy.cuda.Stream", "synchronize", frozenset()))
        WAITS.append("synchronize")
        while self._copies:
            np.copyto(*self._copies.pop(0), "no")


class _PinnedMemory(bytearray):
    __hash__ = object.__hash__

    def __init__(self, size):
        super().__init__(size)
        LOCKED.add(self)


@_taped
def _to_host(array):
    USED.add(("cupy", "asnumpy", frozenset()))
    TO_HOST.append(array._values.size)
    WAITS.append("asnumpy")
    return array._values.copy()


@_taped
def _to_device(values):
    USED.add(("cupy", "asarray", frozenset()))
    TO_DEVICE.append(np.size(values))
    return DeviceArray(np.array(values))


def _spoiled(shape, dtype):
    """Memory that a kernel should have written, and did not, must show."""
    kind = np.dtype(dtype).kind
    return np.full(shape, np.nan if kind in "fc" else np.array(-(2**30) - 1).astype(dtype), dtype)


def modules():
    """To put into `sys.modules`."""
    cupy = _Namespace("cupy", np)
    cupy.RawModule, cupy.asnumpy, cupy.asarray = RawModule, _to_host, _to_device
    cupy.ndarray = DeviceArray
    cupy.empty = _wrapped("cupy", "empty", _spoiled)
    about = {"name": b"Emulated", "totalGlobalMem": 2**34, "major": 8, "minor": 0}
    runtime = _Recorded(
        "cupy.cuda.runtime",
        getDevice=lambda: getattr(CURRENT, "index", 0),
        getDeviceCount=lambda: len(MACHINE.buses),
        deviceGetPCIBusId=lambda index: MACHINE.buses[index],
        memGetInfo=lambda: (MACHINE.free, MACHINE.total),
        getDeviceProperties=lambda index: about | {"uuid": MACHINE.uuids.get(index, bytes(16))},
        driverGetVersion=lambda: 12080,
    )
    cupy.cuda = _Recorded(
        "cupy.cuda",
        runtime=runtime,
        Device=_Device,
        Stream=_Stream,
        get_current_stream=_Stream,
        PinnedMemory=_PinnedMemory,
        PinnedMemoryPointer=lambda memory, offset: memory,
    )
    pool = _Recorded(
        "cupy.cuda.MemoryPool",
        free_bytes=lambda: MACHINE.pooled,
        used_bytes=lambda: 0,
        free_all_blocks=lambda: None,
    )
    cupy.get_default_memory_pool = _wrapped("cupy", "get_default_memory_pool", lambda: pool)
    plans = _Recorded("cupy.fft._cache.PlanCache", set_size=int, set_memsize=int, clear=int)
    config = _Recorded("cupy.fft.config", get_plan_cache=lambda: plans)
    cupy.fft = _Recorded("cupy.fft", config=config)
    finder = types.SimpleNamespace(
        load_nvidia_dynamic_lib=lambda name: None,
        find_nvidia_header_directory=lambda name: "include",
        DynamicLibNotFoundError=LookupError,
    )
    return {
        "cuda.pathfinder": finder,
        "cupy": cupy,
        "cupyx.scipy.fft": _Namespace("cupyx.scipy.fft", scipy.fft),
        "cupyx.scipy.ndimage": _Namespace("cupyx.scipy.ndimage", scipy.ndimage),
    }
