"""The kernel of cubic convolution (Keys, IEEE Trans. ASSP 29, 1981)."""

from typing import Any


def cubic_weights(x: Any) -> tuple[Any, Any, Any, Any]:
    """Return the four weights, with a = -1/2, at a fraction `x` or an array of them."""
    y = 1 - x
    return -x * y * y / 2, 1 - x * x * (2.5 - 1.5 * x), 1 - y * y * (2.5 - 1.5 * y), -y * x * x / 2
