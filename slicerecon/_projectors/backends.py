"""Which device and whose projectors a worker uses, and the check that they are right."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import SliceReconError
from .._geometry import FanGeometry, Geometry, ParallelGeometry
from .arrays import HOST, Arrays, at_once, tables
from .astra_pair import AstraPair
from .cuda_arrays import CudaArrays
from .fourier import gridding
from .fourier.cosines import resized
from .fourier.pair import fourier_pair, suits_fourier
from .joseph import cpu_kernels
from .joseph.cpu import CpuPair
from .joseph.cuda import CudaPair
from .pair import Operator, Pair

# How far two ways of interpolating may differ, on smooth images of a few dozen pixels.
_INTERPOLATION = 0.05


@dataclass(frozen=True)
class Backend:
    """A device's arrays, and the kind of projector pair that runs on it."""

    arrays: Arrays
    projector: str

    @property
    def is_fourier(self) -> bool:
        return self.projector == "fourier"

    @property
    def on_gpu(self) -> bool:
        return isinstance(self.arrays, CudaArrays)

    def pair(self, geometry: Geometry) -> Pair:
        if self.is_fourier:
            return fourier_pair(geometry, self.arrays)
        if self.projector == "native":
            return joseph_pair(self.arrays, geometry)
        transposes = joseph_pair(self.arrays, geometry) if self.on_gpu else None
        return AstraPair(geometry, self.arrays, transposes)


def joseph_pair(arrays: Arrays, geometry: Geometry) -> Pair:
    """Returns Joseph's projector and the pixel-driven back projector, on this device."""
    return _cuda_pair(geometry, arrays) if isinstance(arrays, CudaArrays) else CpuPair(geometry)


# The CPU's pair has buffers, which threads could not share.
_cuda_pair = tables(CudaPair)


def choose_projector(projector: str, geometry: Geometry) -> str:
    """Resolves `auto` to the pair that is faster for this geometry."""
    if projector != "auto":
        return projector
    return "fourier" if suits_fourier(geometry) else "native"


def is_compiled(projector: str) -> bool:
    """Whether some run has cached that pair's CPU kernels already."""
    kernel = gridding.spread if projector == "fourier" else cpu_kernels.pixel_driven
    folder = kernel.stats.cache_path
    return bool(folder and any(Path(folder).glob(f"*.{kernel.__name__}-*")))


def open_backend(device: str, projector: str) -> Backend:
    return Backend(CudaArrays() if device == "cuda" else HOST, projector)


def self_check(backend: Backend) -> float:
    """Hold a back end to the CPU kernels and the adjoint identities. Returns the worst error."""
    angles = np.linspace(0.1, 6.1, 23).tolist()
    common: dict[str, Any] = {"angles_rad": angles, "bins": 41, "shape": (27, 34), "center": 19.3}
    geometries = [
        ParallelGeometry(**common),
        ParallelGeometry(**common, pixel_size=1.2),
        FanGeometry(**common, source_origin=90, source_detector=140),
    ]
    errors = {
        f"{name} ({type(geometry).__name__}, pixels of {geometry.pixel_size:g})": error
        for geometry in geometries
        for name, error in _errors(backend, geometry).items()
    }
    if backend.on_gpu and backend.is_fourier:
        image, arrays = _bumps((40, 40))[0].reshape(40, 40), backend.arrays
        found, expected = (at_once(resized(on, on.to_device(image), 54)) for on in (arrays, HOST))
        errors["a resized image is off"] = float(np.abs(arrays.to_host(found) - expected).max())
    # ASTRA interpolates differently, and on a GPU with 8 bits.
    tolerance = 0.1 if backend.projector == "astra" else 1e-4
    wrong = [f"{name} by {error:.1e}" for name, error in errors.items() if not error <= tolerance]
    if wrong:
        raise SliceReconError(
            f"the projectors failed their self-check and will not be used: {', '.join(wrong)}. "
            "Run `slicerecon doctor`, or use --device cpu --projector native"
        )
    return max(errors.values())


def _errors(backend: Backend, geometry: Geometry) -> dict[str, float]:
    arrays, pair = backend.arrays, backend.pair(geometry)
    # The Fourier pair on the host has no twin, only the direct kernels, which are near it.
    has_twin = backend.on_gpu or not backend.is_fourier
    reference = fourier_pair(geometry) if backend.is_fourier and has_twin else CpuPair(geometry)
    errors, products = {}, {}
    images, sinograms = _bumps(geometry.shape), _bumps((geometry.views, geometry.bins))
    for operator in Operator:
        given, other = (images, sinograms) if operator.makes_sinogram else (sinograms, images)
        results = pair(operator, [arrays.to_device(vector) for vector in given])
        found = np.array([arrays.to_host(result) for result in results], float)
        expected = np.array([reference(operator, [vector])[0] for vector in given])
        difference = np.linalg.norm(found - expected) / np.linalg.norm(expected)
        # Interpolation is no error, and would hide the others in the worst that is returned.
        if has_twin or not difference <= _INTERPOLATION:
            errors[f"{operator.name} differs from the CPU kernel"] = float(difference)
        products[operator] = float(np.vdot(found, other))
        (dot,) = at_once(arrays.dots((results[0], arrays.to_device(other[0]))))
        errors[f"a dot product after {operator.name} is off"] = abs(dot / (found[0] @ other[0]) - 1)
    for one in (Operator.FORWARD, Operator.BACK):
        gap = products[one] / (products[Operator(one + 2)] or np.nan) - 1
        errors[f"{one.name} misses its adjoint identity"] = abs(gap)
    return errors


def _bumps(shape: tuple[int, int]) -> np.ndarray:
    """Makes three smooth test arrays with no symmetry, so that a flipped axis shows."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, size) for size in shape), indexing="ij")
    places = [(0.2, 0.1), (-0.3, 0.2), (0.1, -0.25)]
    bumps = [np.exp(-6 * (x - a) ** 2 - 9 * (y - b) ** 2).ravel() for a, b in places]
    return np.array(bumps, np.float32)
