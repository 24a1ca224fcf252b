"""What a prior is to the solver: the proximal map of its penalty."""

import importlib

from ..._projectors.arrays import Arrays
from ..._projectors.pair import Routine, Vector
from .bounds import Bounds


class Penalty:
    """A prior's penalty. The prior NAME is the subclass in the file NAME.py."""

    def __init__(self, arrays: Arrays, shape: tuple[int, ...], bounds: Bounds) -> None:
        self._arrays, self._shape, self._bounds = arrays, shape, bounds

    def prox(self, v: Vector, lam: float, rho: float) -> Routine[Vector]:
        """Returns the x within the bounds that minimises rho |x - v|^2 / 2 + penalty(x)."""
        raise NotImplementedError

    def adapt(self, rounds: int, image: Vector) -> Routine[None]:
        """Lets the penalty adapt itself to the image, after each round."""
        yield from ()

    def _bounded(self, v: Vector, factor: float = 1.0) -> Routine[Vector]:
        lowest, highest, inside = self._bounds
        given = (v, factor, lowest, highest, 1.0 if inside is None else inside)
        return self._arrays.together(_clipped, *given)


def penalty_type(prior: str) -> type[Penalty]:
    """Returns the subclass of `Penalty` in the module of this name."""
    module = importlib.import_module(f".{prior}", __package__)
    (found,) = (kind for kind in vars(module).values() if _is_penalty_of(kind, module.__name__))
    return found


def _is_penalty_of(kind: object, module: str) -> bool:
    return isinstance(kind, type) and issubclass(kind, Penalty) and kind.__module__ == module


def _clipped(
    arrays: Arrays, images: Vector, factors: Vector, lowest: Vector, highest: Vector, inside: Vector
) -> Vector:
    return arrays.xp.minimum(arrays.xp.maximum(images, lowest) * factors, highest) * inside
