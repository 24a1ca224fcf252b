"""A stand-in for CuPy that runs the shipped CUDA source on the host.

Its arrays refuse to become NumPy's or to mix with them, as CuPy's do. Every launch is held to
the kernel's signature, and every name and keyword used is recorded for checking against CuPy.
"""

import contextlib
import ctypes
import functools
import re
import subprocess
import tempfile
import threading
import types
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
# How many values each copy had. A copy to the host makes it wait.
TO_HOST, TO_DEVICE = [], []
# What a test may change: the GPUs' buses, and the most bytes in one allocation.
MACHINE = types.SimpleNamespace(buses=["0000:01:00.0"], largest=np.inf, free=2**33, pooled=0)
CURRENT = threading.local()

_NO_KERNEL = {"empty", "reshape", "ravel", "__len__", "__float__", "__bool__"}
_SCALARS = {"int": (np.int32, ctypes.c_int), "float": (np.float32, ctypes.c_float)}
_POINTERS = {
    "float": [np.float32],
    "float2": [np.float32, np.complex64],
    "float4": [np.float32],
    "double": [np.float64],
    "int": [np.int32],
    "unsigned": [np.uint32],
    "long long": [np.int64],
}
_PRELUDE = """
#include <math.h>
#include <string.h>
#define __global__
#define __device__
static thread_local struct { unsigned x, y; } threadIdx, blockIdx, blockDim;
struct float2 { float x, y; };
struct float4 { float x, y, z, w; };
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
            for (threadIdx.x = 0; threadIdx.x < threads_; threadIdx.x++) {name}({arguments});
}}
"""


def forget():
    for record in (LAUNCHES, TO_HOST, TO_DEVICE):
        record.clear()


def _inside(value):
    if isinstance(value, np.ndarray):
        raise TypeError("a NumPy array was used on the device")
    if isinstance(value, list | tuple):
        return type(value)(map(_inside, value))
    return value._values if isinstance(value, DeviceArray) else value


def _outside(value):
    return DeviceArray(np.asarray(value)) if isinstance(value, np.ndarray | np.generic) else value


def _in_transform(name, values, n=None, norm="backward", overwrite_x=False, **_):
    """The kernels of a transform, as CuPy's source has them: cuFFT's, and those around it."""
    if "dct" in name:
        return 10
    inverse, axes = name.startswith("i"), 1 if name.endswith("fft") else 2
    pads = not inverse and n is not None and n > values.shape[-1]
    copies = not pads and (values.base is not None or (inverse and not overwrite_x))
    return axes + 2 * pads + copies + (inverse and norm == "backward")


def _wrapped(owner, name, function):
    def call(*arguments, **keywords):
        USED.add((owner, name, frozenset(keywords)))
        given = _inside(arguments)
        result = function(*given, **{k: _inside(v) for k, v in keywords.items()})
        masks = [a for a in given if isinstance(a, np.ndarray) and a.dtype == bool]
        if name in ("__float__", "__bool__", "flatnonzero") or (name == "__getitem__" and masks):
            TO_HOST.append(1)
        is_view = name in ("__getitem__", "ascontiguousarray") and np.may_share_memory(
            result, getattr(function, "__self__", None) if owner == "ndarray" else given[0]
        )
        if name not in _NO_KERNEL and not is_view:
            count = _in_transform(name, given[0], **keywords) if owner.endswith("fft") else 1
            LAUNCHES.extend([f"cupy {name}"] * count)
        return _outside(result)

    return call


class DeviceArray:
    __array_ufunc__ = None

    def __init__(self, values):
        if values.nbytes > MACHINE.largest:
            raise MemoryError(f"Out of memory allocating {values.nbytes:,} bytes")
        self._values = values

    def __array__(self, *_, **__):
        raise TypeError("a device array was converted to NumPy")

    @property
    def data(self):
        USED.add(("ndarray", "data", frozenset()))
        return types.SimpleNamespace(ptr=self._values.ctypes.data)

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        found = getattr(self._values, name)
        USED.add(("ndarray", name, frozenset()))
        return _wrapped("ndarray", name, found) if callable(found) else _outside(found)


def _operator(name):
    return lambda self, *others: _wrapped("ndarray", name, getattr(self._values, name))(*others)


for _name in ("add", "sub", "mul", "truediv", "floordiv", "pow", "matmul", "and", "or"):
    for _form in ("", "r", "i"):
        setattr(DeviceArray, f"__{_form}{_name}__", _operator(f"__{_form}{_name}__"))
for _name in "getitem setitem neg invert float bool len lt le gt ge eq".split():  # noqa: SIM905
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
        source.write_text(_PRELUDE + code + "".join(launchers))
        subprocess.run(["g++", "-O2", "-shared", "-fPIC", "-o", library, source], check=True)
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
    def __init__(self, *, code):
        USED.add(("cupy", "RawModule", frozenset(["code"])))
        self._library, self._signatures = _compiled(code)

    def get_function(self, name):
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


def _to_host(array, **keywords):
    USED.add(("cupy", "asnumpy", frozenset(keywords)))
    TO_HOST.append(array._values.size)
    np.copyto(out := keywords.get("out", np.empty_like(array._values)), array._values, "no")
    return out


def _to_device(values):
    USED.add(("cupy", "asarray", frozenset()))
    TO_DEVICE.append(np.size(values))
    return DeviceArray(np.array(values))


def _spoiled(shape, dtype):
    """Memory that a kernel should have written, and did not, must show."""
    return np.full(shape, -(2**30) if np.dtype(dtype).kind == "i" else np.nan, dtype)


def modules():
    """To put into `sys.modules`."""
    cupy = _Namespace("cupy", np)
    cupy.RawModule, cupy.asnumpy, cupy.asarray = RawModule, _to_host, _to_device
    cupy.empty = _wrapped("cupy", "empty", _spoiled)
    about = {"name": b"Emulated", "totalGlobalMem": 2**34, "major": 8, "minor": 0}
    runtime = _Recorded(
        "cupy.cuda.runtime",
        getDeviceCount=lambda: len(MACHINE.buses),
        deviceGetPCIBusId=lambda index: MACHINE.buses[index],
        memGetInfo=lambda: (MACHINE.free, 2**34),
        getDeviceProperties=lambda index: about,
        driverGetVersion=lambda: 12080,
    )
    cupy.cuda = _Recorded(
        "cupy.cuda", runtime=runtime, Device=_Device, alloc_pinned_memory=bytearray
    )
    pool = _Recorded(
        "cupy.cuda.MemoryPool",
        free_bytes=lambda: MACHINE.pooled,
        used_bytes=lambda: 0,
        free_all_blocks=lambda: None,
    )
    cupy.get_default_memory_pool = _wrapped("cupy", "get_default_memory_pool", lambda: pool)
    cupy.fft = _Recorded("cupy.fft", config=_Recorded("cupy.fft.config", get_plan_cache=list))
    return {
        "cupy": cupy,
        "cupyx.scipy.fft": _Namespace("cupyx.scipy.fft", scipy.fft),
        "cupyx.scipy.ndimage": _Namespace("cupyx.scipy.ndimage", scipy.ndimage),
    }
