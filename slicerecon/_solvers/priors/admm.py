"""The rounds that solve min |A x - b|^2 / 2 + penalty(x), by ADMM.

Each round moves x towards the solution of the stacked problem

    [A; sqrt(rho) I] x = [b; sqrt(rho) (z - w)]

by a step of the chosen Krylov method. The back projector there is P [B, sqrt(rho) I], with P
near the inverse of B A + rho I: just another unmatched pair. Then z is the penalty's proximal
map of x + w, and w gathers what is left between x and z. The image returned is z.
"""

import math

from ..._projectors.arrays import Arrays, Sum, at_once
from ..._projectors.pair import Operator, Steps, Vector
from ..._settings import process_of
from ..adapters import Adapter, through
from ..krylov.space import KrylovSpace
from ..slices import Slice
from .penalty import Penalty
from .response import FrequencyResponse

# GKB works with the square of the stacked problem's condition number.
_INNER_STEPS = {"gkb": 2, "gmres": 1}


class Admm:
    """The state of ADMM for one slice: x, its regularised copy z, and the scaled dual w."""

    def __init__(
        self, slice_: Slice, method: str, response: FrequencyResponse, rho: float, relaxation: float
    ) -> None:
        self._slice, self._method, self._rho, self._relaxation = slice_, method, rho, relaxation
        self._arrays, self._pair = slice_.arrays, _stacked(slice_, response, rho)
        self._w = self._arrays.xp.zeros(math.prod(slice_.problem.shape), dtype=self._arrays.dtype)
        self._x = self._w.copy() if slice_.start is None else slice_.start
        # The residual of x, where a step has it at hand.
        self._misfit: Vector | None = None
        self.z = at_once(slice_.on_full_grid(self._x))

    def advance(self, penalty: Penalty, lam: float) -> Steps[Vector]:
        """Takes a round, and returns the residual of the new z."""
        arrays, relaxation = self._arrays, self._relaxation
        yield from self._move_x(self.z, self._w)
        relaxed = yield from arrays.mix((relaxation, self._x), (1 - relaxation, self.z))
        yield from arrays.add(self._w, (1, relaxed))
        del relaxed
        yield from self._move_z(penalty, lam)
        return (yield from self._slice.residual(self.z))

    def _move_x(self, z: Vector, w: Vector) -> Steps[None]:
        arrays, misfit = self._arrays, self._misfit
        misfit = (yield from self._slice.residual(self._x)) if misfit is None else misfit
        pull = yield from arrays.mix((1, z), (-1, w), (-1, self._x))
        target = yield from _joined(arrays, misfit, math.sqrt(self._rho), pull)
        self._misfit = None
        del misfit, pull
        update = _krylov_update(arrays, self._method, self._x, target)
        self._x, left = yield from through(self._pair, update)
        if left is not None:
            self._misfit = yield from arrays.mix((1, left[: self._slice.data.size]))

    def _move_z(self, penalty: Penalty, lam: float) -> Steps[None]:
        self.z = yield from penalty.prox(self._w, lam, self._rho)
        yield from self._arrays.add(self._w, (-1, self.z))


class AdmmInBand(Admm):
    """ADMM with the stacked problem within the band, and the proximal map on the full grid.

    Outside the band the data has no say, so there x is z - w. Edges are as sharp as the prior
    makes them.
    """

    def __init__(
        self, slice_: Slice, method: str, response: FrequencyResponse, rho: float, relaxation: float
    ) -> None:
        super().__init__(slice_, method, response, rho, relaxation)
        # V^T z and V^T w. `_x` is within the band too.
        self._narrow_z = self._x
        self._narrow_w = self._arrays.xp.zeros(self._x.size, dtype=self._arrays.dtype)

    def advance(self, penalty: Penalty, lam: float) -> Steps[Vector]:
        arrays, band, relaxation = self._arrays, self._slice.band, self._relaxation
        assert band is not None
        z, w = self._narrow_z, self._narrow_w
        yield from self._move_x(z, w)
        # With x = z - w + V d, the relaxed x plus w is z + (1 - relaxation) w + relaxation V d.
        d = yield from arrays.mix((relaxation, self._x), (-relaxation, z), (relaxation, w))
        wide = yield from band.widened(d)
        self._w = yield from arrays.add(wide, (1, self.z), (1 - relaxation, self._w))
        yield from self._move_z(penalty, lam)
        self._narrow_z = yield from band.of_image(self.z)
        self._narrow_w = yield from arrays.add(d, (1, z), (1 - relaxation, w), (-1, self._narrow_z))
        return (yield from self._slice.residual(self._narrow_z))


def _krylov_update(
    arrays: Arrays, method: str, x: Vector, target: Vector
) -> Steps[tuple[Vector, Vector]]:
    """Moves x by a few unregularised Krylov steps on the residual `target`.

    Returns x and, under BA, what is left of `target`. AB would need half as much memory again.
    """
    space = KrylovSpace(arrays, method, target)
    yield from space.start()
    while space.process.steps < _INNER_STEPS[process_of(method)] and (yield from space.extend()):
        pass
    if not space.process.steps:
        return x, target
    u = space.projected.solve(0.0)
    moved = yield from arrays.add((yield from space.image(u)), (1, x))
    return moved, (yield from space.residual(u)) if method.startswith("ba") else None


def _joined(arrays: Arrays, sinogram: Vector, root: float, image: Vector) -> Steps[Vector]:
    """Concatenates the sinogram and `root` times the image."""
    joined, cut = arrays.empty(sinogram.size + image.size), sinogram.size
    yield from arrays.combine(
        Sum(joined[:cut], [1], [sinogram]), Sum(joined[cut:], [root], [image])
    )
    return joined


def _stacked(slice_: Slice, response: FrequencyResponse, rho: float) -> Adapter:
    """Adapts to the stacked pair [A; sqrt(rho) I], with the preconditioner in its B."""
    precondition, root, split_at = response.inverse(rho), math.sqrt(rho), slice_.data.size
    arrays = slice_.arrays

    def apply(operator: Operator, vector: Vector) -> Steps[Vector]:
        if operator.makes_sinogram:
            image = (yield from precondition(vector)) if operator is Operator.BACK_T else vector
            return (yield from _joined(arrays, (yield operator, image), root, image))
        image = yield from arrays.add(
            (yield operator, vector[:split_at]), (root, vector[split_at:])
        )
        return (yield from precondition(image)) if operator is Operator.BACK else image

    return apply
