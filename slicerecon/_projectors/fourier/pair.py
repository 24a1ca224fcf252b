"""The Fourier pair of any geometry."""

from ..._geometry import FanGeometry, Geometry
from ..pair import Pair
from .fan import FanFourierPair, parallel_cover
from .parallel import ParallelFourierPair, spectrum_floats
from .plan import make_plan

# Below this many pixels across, a full batch is as fast on the direct kernels.
_LEAST_WIDTH = 192


def suits_fourier(geometry: Geometry) -> bool:
    return max(geometry.shape) >= _LEAST_WIDTH


def fourier_pair(geometry: Geometry) -> Pair:
    if isinstance(geometry, FanGeometry):
        return FanFourierPair(geometry)
    return ParallelFourierPair(make_plan(geometry))


def working_floats(geometry: Geometry) -> int:
    """The memory of a projection, besides what goes in and comes out."""
    if not isinstance(geometry, FanGeometry):
        return spectrum_floats(geometry)
    parallel = parallel_cover(geometry)[0]
    return spectrum_floats(parallel) + parallel.views * parallel.bins
