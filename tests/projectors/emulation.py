"""A stand-in for CuPy that runs the shipped CUDA source on the host.

Its arrays refuse to become NumPy's or to mix with them, as CuPy's do. Every launch is held to
the kernel's signature, and every name and keyword used is recorded for checking against CuPy.
"""

import ctypes
import functools
import re
import subprocess
import tempfile
import types
from pathlib import Path

import numpy as np
import scipy.fft

# (owner, name, keywords) of every call.
USED = set()
LAUNCHES = []
TO_HOST = []

_TYPES = {
    "int": (np.int32, ctypes.c_int),
    "long long": (np.int64, ctypes.c_longlong),
    "float": (np.float32, ctypes.c_float),
}
_PRELUDE = """
#include <math.h>
#define __global__
#define __device__
static thread_local struct { unsigned x; } threadIdx, blockIdx, blockDim;
"""
_LAUNCHER = """
extern "C" void launch_{name}(unsigned blocks_, unsigned threads_, {parameters}) {{
    blockDim.x = threads_;
    for (blockIdx.x = 0; blockIdx.x < blocks_; blockIdx.x++)
        for (threadIdx.x = 0; threadIdx.x < threads_; threadIdx.x++) {name}({arguments});
}}
"""


def _inside(value):
    if isinstance(value, np.ndarray):
        raise TypeError("a NumPy array was used on the device")
    if isinstance(value, list | tuple):
        return type(value)(map(_inside, value))
    return value._values if isinstance(value, DeviceArray) else value


def _outside(value):
    return DeviceArray(np.asarray(value)) if isinstance(value, np.ndarray | np.generic) else value


def _wrapped(owner, name, function):
    def call(*arguments, **keywords):
        USED.add((owner, name, frozenset(keywords)))
        return _outside(
            function(*_inside(arguments), **{k: _inside(v) for k, v in keywords.items()})
        )

    return call


class DeviceArray:
    __array_ufunc__ = None

    def __init__(self, values):
        self._values = values

    def __array__(self, *_, **__):
        raise TypeError("a device array was converted to NumPy")

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        found = getattr(self._values, name)
        USED.add(("ndarray", name, frozenset()))
        return _wrapped("ndarray", name, found) if callable(found) else _outside(found)


def _operator(name):
    return lambda self, *others: _wrapped("ndarray", name, getattr(self._values, name))(*others)


for _name in ("add", "sub", "mul", "truediv", "pow"):
    for _form in ("", "r", "i"):
        setattr(DeviceArray, f"__{_form}{_name}__", _operator(f"__{_form}{_name}__"))
for _name in ("getitem", "setitem", "neg", "float", "bool", "len"):
    setattr(DeviceArray, f"__{_name}__", _operator(f"__{_name}__"))


@functools.cache
def _compiled(code):
    signatures = {
        name: [
            re.fullmatch(r"\s*(?:const )?(.*?) ?(\*?)(\w+)\s*", own).groups()
            for own in text.split(",")
        ]
        for name, text in re.findall(r"__global__ void (\w+)\((.*?)\)", code, re.DOTALL)
    }
    launchers = [
        _LAUNCHER.format(
            name=name,
            parameters=", ".join(" ".join(own) for own in parameters),
            arguments=", ".join(own[2] for own in parameters),
        )
        for name, parameters in signatures.items()
    ]
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(folder, "kernels.cpp"), Path(folder, "kernels.so")
        source.write_text(_PRELUDE + code + "".join(launchers))
        subprocess.run(["g++", "-O2", "-shared", "-fPIC", "-o", library, source], check=True)
        return ctypes.CDLL(str(library)), signatures


def _packed(value, kind, is_pointer, name):
    if not is_pointer:
        if type(value) is not _TYPES[kind][0]:
            raise TypeError(f"{name} is a {type(value).__name__}, but the kernel takes {kind}")
        return _TYPES[kind][1](value.item())
    values = value._values
    if (
        values.dtype != {"float": np.float32, "double": np.float64}[kind]
        or not values.flags.c_contiguous
    ):
        raise TypeError(f"{name} is no contiguous array of {kind}")
    return ctypes.c_void_p(values.ctypes.data)


class RawModule:
    def __init__(self, *, code):
        USED.add(("cupy", "RawModule", frozenset(["code"])))
        self._library, self._signatures = _compiled(code)

    def get_function(self, name):
        def launch(grid, block, arguments):
            assert len(grid) == len(block) == 1 and 0 < grid[0] < 2**31 and 0 < block[0] <= 1024
            pairs = zip(arguments, self._signatures[name], strict=True)
            LAUNCHES.append(name)
            self._library[f"launch_{name}"](*grid, *block, *(_packed(v, *own) for v, own in pairs))

        return launch


class _Namespace(types.ModuleType):
    def __init__(self, name, like):
        super().__init__(name)
        self._like = like

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        return _wrapped(self.__name__, name, getattr(self._like, name))


def _to_host(array):
    TO_HOST.append(array._values.size)
    return array._values.copy()


def modules():
    """To put into `sys.modules`."""
    cupy = _Namespace("cupy", np)
    cupy.RawModule, cupy.asnumpy = RawModule, _to_host
    cupy.asarray = lambda values: DeviceArray(np.array(values))
    # Memory that a kernel should have written, and did not, must show.
    cupy.empty = _wrapped("cupy", "empty", lambda shape, dtype: np.full(shape, np.nan, dtype))
    runtime = types.SimpleNamespace(getDeviceCount=lambda: 1, memGetInfo=lambda: (2**33, 2**34))
    cupy.cuda = types.SimpleNamespace(runtime=runtime)
    return {"cupy": cupy, "cupyx.scipy.fft": _Namespace("cupyx.scipy.fft", scipy.fft)}
