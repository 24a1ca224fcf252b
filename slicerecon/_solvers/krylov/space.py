"""The four methods: two processes, on either side of the pair."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._projectors.arrays import Arrays
from ..._projectors.pair import Operator, Routine, Vector
from .basis import Basis, GramDistance
from .processes import Arnoldi, GolubKahan, Process
from .projected import ProjectedProblem


class KrylovSpace:
    """The images that a method can reach for `A x = b`, as coordinates u.

        AB:  M = A B,  start b,    x = B Q u
        BA:  M = B A,  start B b,  x = Q u

    Residuals and errors cost no projection: they come from the by-products of M.
    """

    process: Process
    projected: ProjectedProblem

    def __init__(
        self,
        arrays: Arrays,
        method: str,
        data: Vector,
        truth: Vector | None = None,
        keep_residuals: bool | None = None,
        keep_images: bool = False,
    ) -> None:
        """Keeps residuals, by default, only where their norms need them.

        With `keep_images`, an image costs AB no projection either.
        """
        side, process = method.split("-")
        self._arrays, self._data = arrays, data
        self._process_type = Arnoldi if process == "gmres" else GolubKahan
        self._ab = side == "ab"
        keeps = not self._ab if keep_residuals is None else keep_residuals
        self._data_fit = GramDistance(arrays, data) if keeps else None
        self._images = Basis(arrays) if keep_images and self._ab else None
        self._truth_fit = None if truth is None else GramDistance(arrays, truth)

    def start(self) -> Routine[None]:
        start = self._data if self._ab else (yield Operator.BACK, self._data)
        actions = _actions(self._arrays, self._ab, self._data_fit, self._truth_fit, self._images)
        beta = yield from self._arrays.norm(start)
        self.process = self._process_type(self._arrays, start, beta, *actions)

    def extend(self) -> Routine[bool]:
        """Take a step, and say whether there was one left to take."""
        before = self.process.steps
        if not self.process.exhausted:
            yield from self.process.step()
        if self.process.steps == before:
            return False
        self.projected = ProjectedProblem(
            self.process.matrix, self.process.beta, self._process_type is GolubKahan
        )
        return True

    def residual_norm(self, lam: Any) -> np.ndarray:
        """The true |b - A x|, for one lambda or an array of them."""
        if self._ab or self._data_fit is None:
            return np.sqrt(self.projected.spectrum.misfit(lam))
        return self._data_fit.distance(self.projected.solve(lam))

    def residual(self, u: np.ndarray) -> Routine[Vector]:
        assert self._data_fit is not None
        return self._data_fit.difference(u)

    def error_norm(self, u: np.ndarray) -> np.ndarray:
        """Returns the distance of u's image from the truth, or NaN if there is none."""
        return np.array(np.nan) if self._truth_fit is None else self._truth_fit.distance(u)

    def change(self, before: np.ndarray, u: np.ndarray) -> Routine[float]:
        """The distance between two images. `before` is of an earlier step."""
        difference = u - np.pad(before, (0, len(u) - len(before)))
        if not self._ab:
            return float(np.linalg.norm(difference))
        return (yield from self._arrays.norm((yield from self.image(difference))))

    def image(self, u: np.ndarray) -> Routine[Vector]:
        """Returns the image that has the coordinates u."""
        if self._images is not None:
            return (yield from self._images.combine(u))
        combined = yield from self.process.basis.combine(u)
        return (yield Operator.BACK, combined) if self._ab else combined


def _actions(
    arrays: Arrays,
    ab: bool,
    data_fit: GramDistance | None,
    truth_fit: GramDistance | None,
    images: Basis | None,
) -> tuple[Callable[[Vector], Routine[Vector]], Callable[[Vector], Routine[Vector]]]:
    """Returns M and M^T. They hold no reference to the space, which would keep its memory."""

    def apply(q: Vector) -> Routine[Vector]:
        image = (yield Operator.BACK, q) if ab else q
        if images is not None:
            yield from images.append(image)
        sinogram = yield Operator.FORWARD, image
        news = ((truth_fit, image), (data_fit, sinogram))
        yield from GramDistance.extend(arrays, [(fit, direction) for fit, direction in news if fit])
        del news
        return sinogram if ab else (yield Operator.BACK, sinogram)

    def transpose(s: Vector) -> Routine[Vector]:
        if ab:
            return (yield Operator.BACK_T, (yield Operator.FORWARD_T, s))
        return (yield Operator.FORWARD_T, (yield Operator.BACK_T, s))

    return apply, transpose
