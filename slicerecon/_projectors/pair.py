"""What a solver may ask of a projector pair."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any, Protocol

# A flat NumPy or CuPy array: one slice's image or sinogram.
Vector = Any


class Operator(IntEnum):
    """A, B and their transposes."""

    FORWARD = 0
    BACK = 1
    FORWARD_T = 2
    BACK_T = 3

    @property
    def makes_sinogram(self) -> bool:
        return self in (Operator.FORWARD, Operator.BACK_T)


class Pair(Protocol):
    """Applies one operator to the slices of a batch. Lengths are in pixels."""

    def __call__(self, operator: Operator, batch: Sequence[Vector], /) -> Sequence[Vector]:
        """Return new vectors, each independent of its batch mates. The batch is not changed."""
