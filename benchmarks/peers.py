"""ASTRA's CPU projectors and solvers, as the benchmarks call them."""

import time

import astra
import numpy as np

from slicerecon import FanGeometry
from slicerecon._geometry import Geometry


def projector(geometry: Geometry) -> int:
    angles, step = np.array(geometry.angles_rad), geometry.bin_size / geometry.pixel_size
    if isinstance(geometry, FanGeometry):
        behind = geometry.source_detector - geometry.source_origin
        distances = np.array([geometry.source_origin, behind]) / geometry.pixel_size
        kind, views = (
            "line_fanflat",
            astra.create_proj_geom("fanflat", step, geometry.bins, angles, *distances),
        )
    else:
        kind, views = "linear", astra.create_proj_geom("parallel", step, geometry.bins, angles)
    if shift := (geometry.bins - 1) / 2 - geometry.center:
        views = astra.geom_postalignment(views, shift)
    return astra.create_projector(kind, views, astra.create_vol_geom(*geometry.shape))


def iterate(name: str, sinogram: np.ndarray, geometry: Geometry, steps: int, times: int = 1):
    """Yields the image, and the seconds taken, after each `steps` of ASTRA's CGLS or SIRT."""
    handle = projector(geometry)
    image = astra.data2d.create("-vol", astra.projector.volume_geometry(handle))
    data = astra.data2d.create("-sino", astra.projector.projection_geometry(handle), sinogram)
    algorithm = astra.algorithm.create(
        {
            "type": name,
            "ProjectorId": handle,
            "ProjectionDataId": data,
            "ReconstructionDataId": image,
        }
    )
    for _ in range(times):
        start = time.perf_counter()
        astra.algorithm.run(algorithm, steps)
        yield astra.data2d.get(image), time.perf_counter() - start


def seconds_for(name: str, sinogram: np.ndarray, geometry: Geometry, steps: int) -> float:
    return next(iterate(name, sinogram, geometry, steps))[1]
