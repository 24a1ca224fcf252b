"""Which of this machine's GPUs to start workers on. NVML tells without taking any memory there."""

import importlib
import os
from typing import Any, NamedTuple

from .._common.listener import Listener
from .._common.text import size_text

# A CUDA context takes about half of this, and one slice of real size the rest.
_LEAST_FREE = 10**9
# In percent of the time. A desktop stays far below this, and a computation above.
_BUSY = 50


class _Gpu(NamedTuple):
    """A GPU of this machine, and whether it is free."""

    # Its name in CUDA_VISIBLE_DEVICES.
    name: str
    # Why it is better left out, if it is, and whether a worker could use it all the same.
    why: str = ""
    is_usable: bool = True


def choose_gpus(wanted: int, listener: Listener) -> list[str] | None:
    """Name at most `wanted` GPUs for CUDA_VISIBLE_DEVICES, or leave it to Dask-CUDA with None."""
    try:
        gpus = _survey()
    except Exception:
        # Containers and partitioned GPUs hide much. Each worker checks its own GPU anyway.
        return None
    # A busy GPU is better than none.
    chosen = [gpu for gpu in gpus if not gpu.why] or [gpu for gpu in gpus if gpu.is_usable]
    for gpu in gpus if 0 < len(chosen) < wanted else ():
        if gpu not in chosen:
            listener.note("Left out", f"GPU {gpu.name}, {gpu.why}; the job runs on the rest")
    return [gpu.name for gpu in chosen[:wanted]] or None


def _survey() -> list[_Gpu]:
    runtime, nvml = importlib.import_module("cupy").cuda.runtime, importlib.import_module("pynvml")
    nvml.nvmlInit()
    count, listed = runtime.getDeviceCount(), os.environ.get("CUDA_VISIBLE_DEVICES")
    names = listed.split(",") if listed else list(map(str, range(count)))
    # NVML counts the GPUs in another order than CUDA may, and those that are hidden too.
    buses = [runtime.deviceGetPCIBusId(index) for index in range(count)]
    return [
        _state(name.strip(), nvml, nvml.nvmlDeviceGetHandleByPciBusId(bus))
        for name, bus in zip(names, buses, strict=False)
    ]


def _state(name: str, nvml: Any, handle: Any) -> _Gpu:
    if (free := nvml.nvmlDeviceGetMemoryInfo(handle).free) < _LEAST_FREE:
        return _Gpu(name, f"which has {size_text(free)} free", False)
    mode, processes = (
        nvml.nvmlDeviceGetComputeMode(handle),
        nvml.nvmlDeviceGetComputeRunningProcesses(handle),
    )
    if mode == nvml.NVML_COMPUTEMODE_PROHIBITED:
        return _Gpu(name, "on which computing is prohibited", False)
    if processes and mode == nvml.NVML_COMPUTEMODE_EXCLUSIVE_PROCESS:
        return _Gpu(name, "which another process has to itself", False)
    if (share := nvml.nvmlDeviceGetUtilizationRates(handle).gpu) >= _BUSY:
        return _Gpu(name, f"which is {share}% busy")
    return _Gpu(name)
