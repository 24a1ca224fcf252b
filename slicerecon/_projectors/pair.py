"""What a solver may ask of a projector pair, and how it asks."""

from collections.abc import Callable, Generator, Sequence
from enum import IntEnum
from typing import Any, Protocol, TypeVar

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

    @property
    def is_of_back(self) -> bool:
        return self in (Operator.BACK, Operator.BACK_T)

    @property
    def is_transpose(self) -> bool:
        return self in (Operator.FORWARD_T, Operator.BACK_T)


class Pair(Protocol):
    """Applies one operator to the slices of a batch. Lengths are in pixels."""

    def __call__(self, operator: Operator, batch: Sequence[Vector], /) -> Sequence[Vector]:
        """Return new vectors, each independent of its batch mates. The batch is not changed."""


class Projection:
    """Marks an `Operation` that is a projection, by another pair than the batch's."""


# Vector work that a device does for many slices at once: an answer for each one's argument.
Operation = Callable[[Sequence[Any]], Sequence[Any]]
Request = tuple[Operator | Operation, Any]
T = TypeVar("T")
# A coroutine that yields what it needs done, is sent the answer, and returns a T.
Routine = Generator[Request, Any, T]
