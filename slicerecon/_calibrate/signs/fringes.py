"""Phase contrast: refraction makes a fringe beside an outline that is brighter than the air."""

from collections.abc import Sequence

import numpy as np

from ..._common.robust import deviation, stride

# The outline is where a view first has this share of its height. A fringe lies within so many bins
# before that, and the air as far again.
_OUTLINE, _REACH = 0.1, 8
# A fringe is this share of the height deep, and so many deviations of the noise.
_LEAST_DEPTH, _SIGNIFICANT = 0.03, 4
# More views would only take longer.
_MOST_VIEWS = 64


def has_fringes(sinograms: Sequence[np.ndarray]) -> bool:
    """Whether most views dip below the air just outside the object's shadow."""
    found = []
    for sinogram in sinograms:
        views = sinogram[:: stride(len(sinogram), _MOST_VIEWS)]
        for view in (*views, *views[:, ::-1]):
            if (outline := int(np.argmax(view > _OUTLINE * view.max()))) >= 2 * _REACH:
                air, near = view[outline - 2 * _REACH : outline].reshape(2, -1)
                least = max(_LEAST_DEPTH * view.max(), _SIGNIFICANT * deviation(air))
                found.append(min(np.median(air), 0) - near.min() > least)
    return 2 * sum(found) > len(found)
