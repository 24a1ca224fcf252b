"""The rounds that solve min |A x - b|^2 / 2 + penalty(x), by ADMM.

Each round moves x towards the solution of the stacked problem

    [A; sqrt(rho) I] x = [b; sqrt(rho) (z - w)]

by a step of the chosen Krylov method. The back projector there is P [B, sqrt(rho) I], with P
near the inverse of B A + rho I: just another unmatched pair. Then z is the penalty's proximal
map of x + w, and w gathers what is left between x and z. The image returned is z.
"""

import math

import numpy as np

from ..._projectors.arrays import Arrays, Sum, at_once
from ..._projectors.pair import Operator, Routine, Vector
from ..._settings import process_of
from ..adapters import through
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
        self._arrays, self._precondition = slice_.arrays, response.inverse(rho)
        self._w = self._arrays.xp.zeros(math.prod(slice_.problem.shape), dtype=self._arrays.dtype)
        self._x = self._w.copy() if slice_.start is None else slice_.start
        # Under BA each step updates the residual r of x, and B r, which spares two projections.
        self._misfit: Vector | None = None
        self._misfit_back: Vector | None = None
        # What B has given in this round: B r, and then B A q of each direction q.
        self._backs: list[Vector] = []
        self.z = at_once(slice_.on_full_grid(self._x))

    def advance(self, penalty: Penalty, lam: float) -> Routine[Vector]:
        """Takes a round, and returns the residual of the new z."""
        arrays, relaxation = self._arrays, self._relaxation
        yield from self._move_x(self.z, self._w)
        relaxed = yield from arrays.mix((relaxation, self._x), (1 - relaxation, self.z))
        yield from arrays.add(self._w, (1, relaxed))
        del relaxed
        yield from self._move_z(penalty, lam)
        return (yield from self._slice.residual(self.z))

    def _move_x(self, z: Vector, w: Vector) -> Routine[None]:
        arrays, misfit = self._arrays, self._misfit
        misfit = (yield from self._slice.residual(self._x)) if misfit is None else misfit
        pull = yield from arrays.mix((1, z), (-1, w), (-1, self._x))
        target = yield from _joined(arrays, misfit, math.sqrt(self._rho), pull)
        self._misfit = None
        del misfit, pull
        space = KrylovSpace(arrays, self._method, target)
        u = yield from through(self._stacked, _few_steps(space, self._method))
        backs, self._backs = self._backs, []
        if not len(u):
            return
        change = yield from through(self._stacked, space.image(u))
        self._x = yield from arrays.add(change, (1, self._x))
        if self._method.startswith("ba"):
            left = yield from space.residual(u)
            self._misfit = yield from arrays.mix((1, left[: self._slice.data.size]))
            self._misfit_back = yield from arrays.add(backs[0], *zip(-u, backs[1:], strict=True))

    def _stacked(self, operator: Operator, vector: Vector) -> Routine[Vector]:
        """Adapts to the stacked pair [A; sqrt(rho) I], with the preconditioner in its B."""
        arrays, root, split_at = self._arrays, math.sqrt(self._rho), self._slice.data.size
        if operator.makes_sinogram:
            image = (
                (yield from self._precondition(vector)) if operator is Operator.BACK_T else vector
            )
            return (yield from _joined(arrays, (yield operator, image), root, image))
        image, self._misfit_back = self._misfit_back, None
        image = (yield operator, vector[:split_at]) if image is None else image
        if operator is Operator.BACK and self._method.startswith("ba"):
            self._backs.append(image)
        image = yield from arrays.mix((1, image), (root, vector[split_at:]))
        return (yield from self._precondition(image)) if operator is Operator.BACK else image

    def _move_z(self, penalty: Penalty, lam: float) -> Routine[None]:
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

    def advance(self, penalty: Penalty, lam: float) -> Routine[Vector]:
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


def _few_steps(space: KrylovSpace, method: str) -> Routine[np.ndarray]:
    """Takes a few unregularised Krylov steps, and returns the coordinates of their solution."""
    yield from space.start()
    while space.process.steps < _INNER_STEPS[process_of(method)] and (yield from space.extend()):
        pass
    return space.projected.solve(0.0) if space.process.steps else np.empty(0)


def _joined(arrays: Arrays, sinogram: Vector, root: float, image: Vector) -> Routine[Vector]:
    """Concatenates the sinogram and `root` times the image."""
    joined, cut = arrays.empty(sinogram.size + image.size), sinogram.size
    yield from arrays.combine(
        Sum(joined[:cut], [1], [sinogram]), Sum(joined[cut:], [root], [image])
    )
    return joined
