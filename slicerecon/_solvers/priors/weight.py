"""The weight of a prior, or where a rule steers it, its first value."""

import math

import numpy as np

from ..._functions import UserFunction
from ..._projectors.filters import view_gaps
from ..monitor import Monitor
from ..slices import Slice
from .response import FrequencyResponse

# A denoiser's strength over the step by which total variation would shrink a gradient. From 1 to
# 1.25 suited non-local means, cosine thresholding and total variation alike.
_STRENGTH = 1.15
# The filter along the axis has blurred already. Of 0.5 to 1, this suited a rock and a brain.
_COUPLED = 0.8


def initial_weight(monitor: Monitor, response: FrequencyResponse, rho: float) -> float:
    """Returns the prior's weight, which is a first value only if a rule steers it."""
    slice_, algorithm = monitor.slice, monitor.algorithm
    if algorithm.param == "none" or isinstance(algorithm.param, UserFunction):
        return 0.0
    if not isinstance(algorithm.param, str):
        return algorithm.param / monitor.lambda_unit
    if algorithm.prior == "tikhonov":
        # Only a first value, which the rule then steers: lambda^2 is small beside rho.
        return math.sqrt(0.1 * rho) if slice_.noise.norm else 0.0
    deviation, for_detail = slice_.noise.norm / math.sqrt(slice_.measured.size), 1.0
    if algorithm.is_automatic and slice_.problem.geometry:
        # Of white noise that would disturb the image as much as the real noise does.
        deviation, for_detail = slice_.wiener.deviation, _for_detail(slice_)
    unwanted = math.hypot(deviation * math.sqrt(slice_.measured.size), slice_.typical.aliasing)
    deviation = unwanted / math.sqrt(slice_.measured.size)
    # A multiple of the noise that B puts into a pixel, fitted on the quality benchmark.
    multiple = 1.7 * (unwanted / slice_.typical_norm / 0.03) ** 0.1 * for_detail
    multiple *= _COUPLED if algorithm.coupling and algorithm.is_automatic else 1
    weight = multiple * algorithm.tau * deviation * math.sqrt(response.diagonal)
    return _STRENGTH * weight / rho if isinstance(algorithm.prior, UserFunction) else weight


def _for_detail(slice_: Slice) -> float:
    """Returns a factor on the weight that falls as more detail stands above the noise.

    Detail that is finer than the pixels calls for more weight again, above all where few views
    turn it into streaks. The constants were fitted on the settling half of the quality benchmark
    and on two photographs.
    """
    if slice_.is_starved:
        # The spectrum is then the metal's, and tells nothing of the rest.
        return 1.0
    typical, (views, bins) = slice_.typical, slice_.problem.data.shape
    # Views that crowd into an arc are as dense as more of them over half a turn.
    views *= max(np.pi / view_gaps(slice_.geometry.angles_rad, np.pi)[0].sum(), 1)
    # The values in which signal outweighs noise, for each pixel.
    detail = (typical.signal_share + 0.003) * views / bins
    aliased = typical.aliasing / (math.hypot(typical.norm, typical.aliasing) + 1e-300)
    factor = 0.445 * detail**-0.21 * math.exp(aliased * (0.68 - 0.37 * math.log(views / bins)))
    return float(np.clip(factor, 0.3, 1.6))
