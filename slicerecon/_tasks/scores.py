"""How near an image is to the truth."""

import numpy as np
import scipy.ndimage

# The side of SSIM's window, as in scikit-image, so that the figures can be compared.
_WINDOW = 7


def scores(image: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    """Return the relative error, PSNR and SSIM of an image, as far as they have a meaning.

    PSNR and SSIM take the true slice's range as the peak.
    """
    peak = float(np.abs(truth).max())
    if not 0 < peak < np.inf:
        return {}
    image, truth = image.astype(float) / peak, truth.astype(float) / peak
    span, squared = float(np.ptp(truth)), float(np.mean((image - truth) ** 2))
    found = {"rre": float(np.sqrt(squared / np.mean(truth**2)))}
    if span:
        found["psnr"] = float(10 * np.log10(span**2 / squared)) if squared else np.inf
    if span and min(truth.shape) >= _WINDOW:
        found["ssim"] = _ssim(image / span, truth / span)
    return found


def _ssim(x: np.ndarray, y: np.ndarray) -> float:
    """Return the structural similarity (Wang and others, 2004) of images whose range is 1.

    The windows are square, and lie wholly inside the image. 0.01 and 0.03 are the paper's K1 and
    K2.
    """
    inside = (slice(_WINDOW // 2, -(_WINDOW // 2)),) * 2
    mx, my, squares, products = (
        scipy.ndimage.uniform_filter(values, _WINDOW)[inside]
        for values in (x, y, x * x + y * y, x * y)
    )
    unbiased = _WINDOW**2 / (_WINDOW**2 - 1)
    levels = mx * mx + my * my
    brightness = (2 * mx * my + 0.01**2) / (levels + 0.01**2)
    structure = (2 * unbiased * (products - mx * my) + 0.03**2) / (
        unbiased * (squares - levels) + 0.03**2
    )
    return float(np.mean(brightness * structure))
