"""What a solver may ask of a projector pair."""

from collections.abc import Callable, Sequence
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


def matched(pair: Pair) -> Pair:
    """The pair whose back projector is the forward projector's transpose."""
    instead = {Operator.BACK: Operator.FORWARD_T, Operator.BACK_T: Operator.FORWARD}
    return lambda operator, batch: pair(instead.get(operator, operator), batch)


def before_back(pair: Pair, symmetric: Callable[[Vector], Vector]) -> Pair:
    """The pair with back projector `B F`, whose transpose is `F B^T` since F is symmetric."""

    def apply(operator: Operator, batch: Sequence[Vector]) -> Sequence[Vector]:
        if operator is Operator.BACK:
            return pair(operator, [symmetric(sinogram) for sinogram in batch])
        if operator is Operator.BACK_T:
            return [symmetric(sinogram) for sinogram in pair(operator, batch)]
        return pair(operator, batch)

    return apply
