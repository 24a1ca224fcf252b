"""Keeping what stands out from an image's noise, after Lee (IEEE Trans. PAMI 2, 1980)."""

from .._projectors.arrays import Arrays
from .._projectors.pair import Vector

# Rose's criterion: a thing is seen clearly if its contrast is five deviations of the noise.
CLEARLY = 5
# A pixel's share rises from 0 to 1 as the root mean square of the 3 x 3 around it goes between
# these multiples of the noise's. Settled on lone pores and half of the quality benchmark: lower
# ones speckle a flat part, and higher ones lose pores of three pixels.
_DOUBTFUL, _SURE = 2.0, 2.5


def above_noise(arrays: Arrays, images: Vector, noise: Vector) -> Vector:
    """Returns a block of images with 0 where they show only `noise`, each pixel's deviation."""
    xp, (count, rows, columns) = arrays.xp, images.shape
    squares = xp.zeros((count, rows + 2, columns + 2), dtype=arrays.dtype)
    squares[:, 1:-1, 1:-1] = images * images
    sums = squares[:, :-2] + squares[:, 1:-1]
    sums += squares[:, 2:]
    shares = sums[..., :-2] + sums[..., 1:-1]
    shares += sums[..., 2:]
    xp.sqrt(shares, out=shares)
    # The floor keeps the shares finite in data with no noise.
    shares /= 3 * (_SURE - _DOUBTFUL) * noise + 1e-20
    shares -= _DOUBTFUL / (_SURE - _DOUBTFUL)
    xp.clip(shares, 0, 1, out=shares)
    shares *= images
    return shares
