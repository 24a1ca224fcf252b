"""The GPUs of this machine: how many, what they lack, and which one this process takes."""

import errno
import importlib
import itertools
import socket
import sys
from functools import cache

from .._common.text import counted
from .._errors import SliceReconError, describe

# What CuPy loads only once it is needed, by its name in NVIDIA's path finder.
_LIBRARIES = {"NVRTC": "nvrtc", "cuFFT": "cufft", "cuBLAS": "cublas"}
_CLAIMS: list[socket.socket] = []


def count_gpus() -> tuple[int, str]:
    """How many CUDA devices this process can use, and why."""
    try:
        count = int(importlib.import_module("cupy").cuda.runtime.getDeviceCount())
    except ModuleNotFoundError:
        return 0, "CuPy is not installed"
    except Exception as error:
        # With no driver at all, CUDA says that its version is too old.
        if "InsufficientDriver" in str(error):
            return 0, "there is no CUDA driver, or it is too old"
        return 0, f"CUDA reports {describe(error)}"
    return count, f"CUDA reports {counted(count, 'GPU')}"


def missing_toolkit() -> str:
    """What CuPy lacks of the CUDA toolkit and how to get it, or nothing."""
    advice = "install slicerecon's cuda12 or cuda13 extra, whichever suits the driver"
    try:
        finder, missing = importlib.import_module("cuda.pathfinder"), []
    except ImportError:
        return f"CuPy is older than version 14, or lacks NVIDIA's path finder; {advice}"
    for title, name in _LIBRARIES.items():
        try:
            finder.load_nvidia_dynamic_lib(name)
        except (finder.DynamicLibNotFoundError, OSError, RuntimeError):
            missing.append(title)
    if not finder.find_nvidia_header_directory("cudart"):
        missing.append("the CUDA headers")
    return f"CuPy cannot find {', '.join(missing)}; {advice}" if missing else ""


@cache
def claim_gpu() -> int:
    """The first of the GPUs that the fewest of this machine's workers have taken.

    Dask-CUDA lists another GPU first for each worker, so each gets the one that it was meant to.
    """
    runtime = importlib.import_module("cupy").cuda.runtime
    names = [_identity(index) for index in range(runtime.getDeviceCount())]
    if len(names) == 1:
        return 0
    if sys.platform != "linux":
        raise SliceReconError("it sees several GPUs; give each worker one by CUDA_VISIBLE_DEVICES")
    for turn in itertools.count():
        for index, name in enumerate(names):
            if _claim(f"slicerecon-gpu-{name}-{turn}"):
                return index
    raise AssertionError


def gpu_name() -> str:
    """Of the GPU that this process has taken. It is the same in all workers that share it."""
    return f"{socket.gethostname()}/{_identity(claim_gpu())}"


def _identity(index: int) -> str:
    """The MIG instances of one card share its bus, but each has its own UUID."""
    runtime = importlib.import_module("cupy").cuda.runtime
    return f"{runtime.deviceGetPCIBusId(index)}-{runtime.getDeviceProperties(index)['uuid'].hex()}"


def _claim(name: str) -> bool:
    """An abstract socket's name is held by one process, until it ends. Nothing listens there."""
    holder = socket.socket(socket.AF_UNIX)
    try:
        holder.bind(f"\0{name}")
    except OSError as error:
        holder.close()
        if error.errno != errno.EADDRINUSE:
            raise
        return False
    _CLAIMS.append(holder)
    return True
