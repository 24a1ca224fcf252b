"""What this machine has, whether the kernels are right on it, and how fast they are."""

import platform
import time
from collections.abc import Iterator
from importlib.metadata import packages_distributions, version

import llvmlite.binding
import numpy as np
from dask.system import CPU_COUNT
from distributed.system import MEMORY_LIMIT

from .._errors import describe
from .._geometry import ParallelGeometry
from .._projectors.backends import Backend, count_gpus, open_backend, self_check
from .._projectors.direct.cpu import WIDTHS
from .._projectors.pair import Operator
from .._tasks.equipment import GPU_WIDTH
from .._text import counted, size_text
from .._version import __version__
from .local import choose_device

_MODULES = ("numpy", "scipy", "numba", "dask", "distributed", "zarr", "xarray")
_EXTRAS = ("cupy", "dask_cuda", "astra")


def examine() -> Iterator[tuple[str, bool]]:
    """Lines to print, each with whether all is well."""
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
    yield from _try("cpu", WIDTHS[-1], 256)
    gpus, why = count_gpus()
    if not gpus:
        yield f"GPU: none ({why})", True
    for index in range(gpus):
        cuda = open_backend("cuda", "native").arrays.xp.cuda
        with cuda.Device(index):
            about = cuda.runtime.getDeviceProperties(index)
            yield (
                f"GPU {index}: {about['name'].decode()}, {size_text(about['totalGlobalMem'])}",
                True,
            )
            yield from _try("cuda", GPU_WIDTH, 512)
    yield "--device auto would use {} ({})".format(*choose_device("auto")[:2]), True


def _try(device: str, width: int, size: int) -> Iterator[tuple[str, bool]]:
    try:
        backend = open_backend(device, "native")
        yield f"  Self-check: passed, with errors up to {self_check(backend):.1e}", True
        rates = ", ".join(
            f"{name} {rate:.1f}" for name, rate in _rates(backend, width, size).items()
        )
        where = "on one core" if device == "cpu" else "on this GPU"
        yield f"  Throughput {where}, in G pixel-views a second: {rates}", True
    except Exception as error:
        yield f"  Self-check: FAILED: {describe(error)}", False


def _rates(backend: Backend, width: int, size: int) -> dict[str, float]:
    views, arrays, rates = size * 3 // 4, backend.arrays, {}
    pair = backend.pair(
        ParallelGeometry(angles_rad=(np.arange(views) * np.pi / views).tolist(), bins=size)
    )
    for name, operator in zip(("A", "B", "A^T", "B^T"), Operator, strict=True):
        batch = [
            arrays.to_device(np.ones(size * (size if operator.makes_sinogram else views)))
        ] * width
        seconds = []
        for _ in range(3):
            began = time.perf_counter()
            # Taking a norm waits for the device.
            arrays.norm(pair(operator, batch)[-1])
            seconds.append(time.perf_counter() - began)
        rates[name] = width * size * size * views / min(seconds) / 1e9
    return rates
