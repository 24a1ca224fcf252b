"""ASTRA's own pair. This is the only module that touches ASTRA."""

import contextlib
import importlib
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._errors import SliceReconError, describe
from .._geometry import FanGeometry, Geometry
from .arrays import Arrays
from .pair import Operator, Pair, Vector


def load_astra() -> Any:
    """Imports ASTRA, or says how to install it."""
    try:
        return importlib.import_module("astra")
    except ImportError as error:
        raise SliceReconError(
            f"--projector astra needs the ASTRA toolbox ({describe(error)}); install "
            "slicerecon's astra extra, or use --projector native"
        ) from None


class AstraPair:
    """ASTRA's pair. On a GPU it is unmatched, and `transposes` supplies its transposes."""

    def __init__(self, geometry: Geometry, arrays: Arrays, transposes: Pair | None = None) -> None:
        self._astra = astra = load_astra()
        self._geometry, self._arrays, self._transposes = geometry, arrays, transposes
        fan = isinstance(geometry, FanGeometry)
        kind = "line_fanflat" if fan else "linear"
        if transposes is not None:
            if not astra.use_cuda():
                raise SliceReconError("ASTRA finds no usable GPU; use --projector native")
            kind = "cuda"
        beam = "fanflat_vec" if fan else "parallel_vec"
        views = astra.create_proj_geom(beam, geometry.bins, _vectors(geometry))
        self._id = astra.create_projector(kind, views, astra.create_vol_geom(*geometry.shape))
        weakref.finalize(self, astra.projector.delete, self._id)

    def __call__(self, operator: Operator, batch: Sequence[Vector]) -> Sequence[Vector]:
        if self._transposes is not None and operator.is_transpose:
            return self._transposes(operator, batch)
        return [self._apply(operator.makes_sinogram, vector) for vector in batch]

    def _apply(self, forward: bool, vector: Vector) -> Vector:
        xp, geometry, projector = self._arrays.xp, self._geometry, self._astra.projector
        shapes = (geometry.shape, (geometry.views, geometry.bins))
        given, made = shapes if forward else shapes[::-1]
        # ASTRA swallows GPU failures and leaves its output untouched.
        result = xp.full(made, np.nan, dtype=np.float32)
        project = projector.direct_FP if forward else projector.direct_BP
        project(self._id, vector.reshape(given).copy(), out=result)
        if bool(xp.isnan(result).all()):
            raise RuntimeError("ASTRA made no projection; see its message in the worker's log")
        return result.reshape(-1)


def astra_fbp(sinogram: np.ndarray, geometry: Geometry) -> np.ndarray:
    """Runs ASTRA's FBP on a GPU, for a centred parallel beam, with arrays on the host."""
    astra, angles = load_astra(), np.array(geometry.angles_rad)
    views = astra.create_proj_geom("parallel", 1.0, geometry.bins, angles)
    with contextlib.ExitStack() as stack:
        given = astra.data2d.create("-sino", views, sinogram)
        made = astra.data2d.create("-vol", astra.create_vol_geom(*geometry.shape))
        stack.callback(astra.data2d.delete, [given, made])
        ids = {"ProjectionDataId": given, "ReconstructionDataId": made}
        algorithm = astra.algorithm.create(astra.astra_dict("FBP_CUDA") | ids)
        stack.callback(astra.algorithm.delete, algorithm)
        astra.algorithm.run(algorithm)
        return np.asarray(astra.data2d.get(made))


def _vectors(geometry: Geometry) -> np.ndarray:
    """Returns ASTRA's vectors, in pixels: direction or source, detector's middle, and bin."""
    cos, sin = np.cos(geometry.angles_rad), np.sin(geometry.angles_rad)
    step = np.stack([cos, sin], axis=1) * geometry.bin_size / geometry.pixel_size
    middle = step * ((geometry.bins - 1) / 2 - geometry.center)
    source = np.stack([sin, -cos], axis=1)
    if isinstance(geometry, FanGeometry):
        middle -= source * (geometry.source_detector - geometry.source_origin) / geometry.pixel_size
        source *= geometry.source_origin / geometry.pixel_size
    return np.hstack([source, middle, step])
