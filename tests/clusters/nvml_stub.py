"""A stand-in for NVML, and the emulated CuPy to go with it, for the real Dask-CUDA."""

import os
import sys
from types import SimpleNamespace

import pynvml

from tests.projectors import emulation

FREE = {"free": 2**34, "busy": 0, "mode": pynvml.NVML_COMPUTEMODE_DEFAULT, "processes": []}


def functions(gpus):
    """Of `pynvml`, by name. A GPU's handle is its index, which its bus is named for."""
    gpus = [FREE | gpu for gpu in gpus]
    return {
        "nvmlInit": lambda: None,
        "nvmlDeviceGetCount": lambda: len(gpus),
        "nvmlDeviceGetHandleByIndex": int,
        "nvmlDeviceGetHandleByPciBusId": lambda bus: int(bus.rpartition(":")[2]),
        "nvmlDeviceGetCpuAffinity": lambda *_: [sum(1 << k for k in os.sched_getaffinity(0))],
        "nvmlDeviceGetMemoryInfo": lambda k: SimpleNamespace(total=2**34, free=gpus[k]["free"]),
        "nvmlDeviceGetUtilizationRates": lambda k: SimpleNamespace(gpu=gpus[k]["busy"]),
        "nvmlDeviceGetComputeMode": lambda k: gpus[k]["mode"],
        "nvmlDeviceGetComputeRunningProcesses": lambda k: gpus[k]["processes"],
    }


def buses(count):
    """Of the GPUs that CUDA shows this process, in its order."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES", ",".join(map(str, range(count))))
    return [f"{os.environ['STUB_MACHINE']}:{index}" for index in visible.split(",")]


def enter_worker(count):
    """For a `sitecustomize`. Dask sets a worker's variables only after that has run."""

    class Machine(SimpleNamespace):
        buses = property(lambda _: buses(count))

    vars(pynvml).update(functions([{}] * count))
    emulation.MACHINE = Machine(**vars(emulation.MACHINE))
    # Dask-CUDA needs the real path finder.
    sys.modules.update({name: one for name, one in emulation.modules().items() if "cupy" in name})
