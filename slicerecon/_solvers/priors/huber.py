"""Huber's prior: total variation that counts small gradients by their squares, to keep texture."""

import numpy as np

from ..._projectors.arrays import Arrays, tables
from ..._projectors.pair import Routine, Vector
from .tv import TotalVariation

# Enough pixels to give a median to 1%.
_SAMPLES = 20_000
# The threshold is this multiple of the image's typical gradient, in each of these rounds. Both were
# settled on the quality benchmark.
_THRESHOLD, _THRESHOLD_ROUNDS = 1.5, range(3, 13)


class Huber(TotalVariation):
    """Huber's prior, whose threshold follows the image's own texture."""

    def adapt(self, rounds: int, image: Vector) -> Routine[None]:
        """Fits the threshold to the image, in the early rounds."""
        if rounds in _THRESHOLD_ROUNDS:
            self.threshold = _THRESHOLD * (yield from self.typical_gradient(image))

    def typical_gradient(self, image: Vector) -> Routine[float]:
        """Returns the median gradient within the object, which is near 0 if that is flat."""
        if self._width == 1 or image.size <= self._width + 1:
            return 0.0
        samples = yield from self._arrays.together(_sample, image, self._width)
        here, below, beside = yield from self._arrays.fetch(samples)
        inside = np.abs(here) > 0.5 * np.abs(here).mean()
        lengths = np.hypot(below - here, beside - here)[inside]
        return float(np.median(lengths)) if lengths.size else 0.0


def _sample(arrays: Arrays, images: Vector, width: int) -> Vector:
    """Returns pixels from all over the image, and their neighbours below and beside."""
    return arrays.xp.take(images, _places(arrays, images.shape[1], width), axis=1)


@tables
def _places(arrays: Arrays, size: int, width: int) -> Vector:
    at = np.arange(0, size - width - 1, size // _SAMPLES | 1)
    return arrays.table(at[at % width < width - 1] + np.array([[0], [width], [1]]), np.intp)
