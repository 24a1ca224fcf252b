"""What this machine has, whether the kernels are right on it, and how fast they are."""

import importlib
import platform
from collections.abc import Iterator
from importlib.metadata import packages_distributions, version

import llvmlite.binding
from dask.system import CPU_COUNT
from distributed.system import MEMORY_LIMIT

from .._common.text import counted, size_text
from .._projectors.gpus import count_gpus, missing_toolkit
from .._version import __version__
from .checkup import check_cpu, check_gpu
from .local import choose_device

_MODULES = ("numpy", "scipy", "numba", "dask", "distributed", "zarr", "xarray")
_EXTRAS = ("cupy", "dask_cuda", "astra")


def examine() -> Iterator[tuple[str, bool]]:
    """Yield the lines of the doctor's report, each with whether all is well."""
    yield (
        f"slicerecon {__version__}, Python {platform.python_version()}, {platform.platform()}",
        True,
    )
    installed = packages_distributions()
    for title, modules in (("Libraries", _MODULES), ("Extras", _EXTRAS)):
        found = [
            f"{n} {version(installed[n][0]) if n in installed else 'not installed'}"
            for n in modules
        ]
        yield f"{title}: {', '.join(found)}", True
    features = llvmlite.binding.get_host_cpu_features()
    vectors = next((f", {name}" for name in ("avx512f", "avx2", "neon") if features.get(name)), "")
    name = llvmlite.binding.get_host_cpu_name()
    yield f"CPU: {name}{vectors}, {counted(CPU_COUNT, 'core')}, {size_text(MEMORY_LIMIT)}", True
    yield from check_cpu()
    gpus, why = count_gpus()
    if not gpus:
        yield f"GPU: none ({why})", True
    missing = missing_toolkit() if gpus or "cupy" in installed else ""
    if missing:
        yield f"CUDA toolkit: {missing}", not gpus
    for index in range(0 if missing else gpus):
        cuda = importlib.import_module("cupy").cuda
        about = cuda.runtime.getDeviceProperties(index)
        facts = (
            about["name"].decode(),
            size_text(about["totalGlobalMem"]),
            f"compute capability {about['major']}.{about['minor']}",
            "driver for CUDA {}.{}".format(*divmod(cuda.runtime.driverGetVersion() // 10, 100)),
        )
        yield f"GPU {index}: {', '.join(facts)}", True
        with cuda.Device(index):
            yield from check_gpu(index)
    yield "--device auto would use {} ({})".format(*choose_device("auto")[:2]), True
    if gpus:
        yield "Please send us this report: it holds nothing of your data.", True
