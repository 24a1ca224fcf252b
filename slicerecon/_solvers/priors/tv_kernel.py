"""`TotalVariation`'s steps on the CPU, all in one pass through memory."""

import numpy as np

from ..._projectors.jit import inlined, kernel


@kernel
def ascend(
    v: np.ndarray,
    down: np.ndarray,
    right: np.ndarray,
    inside: np.ndarray,
    steps: int,
    constants: np.ndarray,
) -> np.ndarray:
    """Update the dual field, and return the image. Each step is a row behind the last.

    `inside` is the support, or a single row of ones.
    """
    rate, decay, reach, least, lowest, highest = constants[:6]
    # The metric M, and its inverse, which measures the dual field.
    m_aa, m_ab, m_bb, n_aa, n_ab, n_bb = constants[7:]
    limits, last = (lowest, highest), len(inside) - 1
    rows, width = v.shape
    image, recent = np.empty_like(v), np.empty((steps, 2, width + 1), v.dtype)
    zeros = np.zeros(width, v.dtype)
    for front in range(rows + steps):
        for step in range(max(front - rows + 1, 0), min(front + 1, steps)):
            row = front - step
            here, below = recent[step, row % 2], recent[step, 1 - row % 2]
            if row == 0:
                _primal(here, v[0], down[0], right[0], zeros, inside[0], limits, rate)
            if row + 1 < rows:
                to, within = row + 1, inside[min(row + 1, last)]
                _primal(below, v[to], down[to], right[to], down[row], within, limits, rate)
            else:
                below = here
            here[width] = here[width - 1]
            downs, rights = down[row], right[row]
            for at in range(width):
                fall, rise = below[at] - here[at], here[at + 1] - here[at]
                a = (downs[at] + (m_aa * fall + m_ab * rise)) * decay
                b = (rights[at] + (m_ab * fall + m_bb * rise)) * decay
                square = n_aa * a * a + n_bb * b * b + (n_ab + n_ab) * a * b
                shrink = reach / max(np.sqrt(square), least)
                downs[at], rights[at] = a * shrink, b * shrink
            # Nothing flows over the border.
            rights[width - 1] = 0
            if row + 1 == rows:
                downs[:] = 0
        if front >= steps:
            row = front - steps
            above = down[row - 1] if row else zeros
            within = inside[min(row, last)]
            _primal(image[row], v[row], down[row], right[row], above, within, limits, rate / rate)
    return image


@inlined
def _primal(
    out: np.ndarray,
    v: np.ndarray,
    down: np.ndarray,
    right: np.ndarray,
    above: np.ndarray,
    inside: np.ndarray,
    limits: tuple[float, float],
    factor: float,
) -> None:
    """A row of v plus the dual's divergence, within the bounds."""
    lowest, highest = limits
    out[0] = min(max(v[0] + down[0] + right[0] - above[0], lowest), highest) * factor * inside[0]
    for left in range(len(v) - 1):
        at = left + 1
        value = v[at] + down[at] + right[at] - above[at] - right[left]
        out[at] = min(max(value, lowest), highest) * factor * inside[at]
