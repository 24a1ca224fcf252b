"""Which device and whose projectors a worker uses, and the check that they are right."""

import importlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import SliceReconError, describe
from .._geometry import FanGeometry, Geometry, ParallelGeometry
from .arrays import Arrays
from .astra_pair import AstraPair
from .direct import cpu_kernels
from .direct.cpu import CpuPair
from .direct.cuda import CudaArrays, CudaPair
from .fourier import gridding
from .fourier.pair import fourier_pair, suits_fourier
from .pair import Operator, Pair, Vector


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
    return count, f"CUDA reports {count} GPU{'s' * (count != 1)}"


@dataclass(frozen=True)
class Backend:
    arrays: Arrays
    projector: str

    @property
    def is_fourier(self) -> bool:
        return self.projector == "fourier"

    def pair(self, geometry: Geometry) -> Pair:
        if self.is_fourier:
            return _on_host(fourier_pair(geometry), self.arrays)
        gpu = CudaPair(geometry, self.arrays) if isinstance(self.arrays, CudaArrays) else None
        if self.projector == "astra":
            return AstraPair(geometry, self.arrays, gpu)
        return gpu or CpuPair(geometry)


def _on_host(pair: Pair, arrays: Arrays) -> Pair:
    def apply(operator: Operator, batch: Sequence[Vector]) -> list[Vector]:
        return list(map(arrays.to_device, pair(operator, list(map(arrays.to_host, batch)))))

    return apply


def choose_projector(projector: str, geometry: Geometry, device: str) -> str:
    """The Fourier pair runs on the CPU, so GPUs keep to their own kernels."""
    if projector != "auto":
        return projector
    return "fourier" if suits_fourier(geometry) and device != "cuda" else "native"


def is_compiled(projector: str) -> bool:
    """Whether some run has cached that pair's CPU kernels already."""
    kernel = gridding.spread if projector == "fourier" else cpu_kernels.pixel_driven
    folder = kernel.stats.cache_path
    return bool(folder and any(Path(folder).glob(f"*.{kernel.__name__}-*")))


def open_backend(device: str, projector: str) -> Backend:
    return Backend(CudaArrays() if device == "cuda" else Arrays(), projector)


def self_check(backend: Backend) -> float:
    """Hold a back end to the CPU kernels and the adjoint identities. Returns the worst error."""
    angles = np.linspace(0.1, 6.1, 23).tolist()
    common: dict[str, Any] = {"angles_rad": angles, "bins": 41, "shape": (27, 34), "center": 19.3}
    geometries = [
        ParallelGeometry(**common),
        FanGeometry(**common, source_origin=90, source_detector=140),
    ]
    errors = {
        f"{name} ({type(geometry).__name__})": error
        for geometry in geometries
        for name, error in _errors(backend, geometry).items()
    }
    # The other pairs interpolate differently, and ASTRA's on a GPU with 8 bits.
    tolerance = {"astra": 0.1, "fourier": 0.03, "native": 1e-4}[backend.projector]
    wrong = [f"{name} by {error:.1e}" for name, error in errors.items() if not error <= tolerance]
    if wrong:
        raise SliceReconError(
            f"the projectors failed their self-check and will not be used: {', '.join(wrong)}. "
            "Run `slicerecon doctor`, or use --device cpu --projector native"
        )
    return max(errors.values())


def _errors(backend: Backend, geometry: Geometry) -> dict[str, float]:
    arrays, pair, reference = backend.arrays, backend.pair(geometry), CpuPair(geometry)
    errors, products = {}, {}
    images, sinograms = _bumps(geometry.shape), _bumps((geometry.views, geometry.bins))
    for operator in Operator:
        given, other = (images, sinograms) if operator.makes_sinogram else (sinograms, images)
        results = pair(operator, [arrays.to_device(vector) for vector in given])
        found = np.array([arrays.to_host(result) for result in results], float)
        expected = np.array([reference(operator, [vector])[0] for vector in given])
        difference = np.linalg.norm(found - expected) / np.linalg.norm(expected)
        errors[f"{operator.name} differs from the CPU kernel"] = float(difference)
        products[operator] = float(np.vdot(found, other))
        measured = arrays.dot(results[0], arrays.to_device(other[0])) / np.dot(found[0], other[0])
        errors[f"a dot product after {operator.name} is off"] = abs(float(measured) - 1)
    for one in (Operator.FORWARD, Operator.BACK):
        gap = products[one] / (products[Operator(one + 2)] or np.nan) - 1
        errors[f"{one.name} misses its adjoint identity"] = abs(gap)
    return errors


def _bumps(shape: tuple[int, int]) -> np.ndarray:
    """Three smooth, lopsided arrays."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, size) for size in shape), indexing="ij")
    places = [(0.2, 0.1), (-0.3, 0.2), (0.1, -0.25)]
    bumps = [np.exp(-6 * (x - a) ** 2 - 9 * (y - b) ** 2).ravel() for a, b in places]
    return np.array(bumps, np.float32)
