"""What a rule may look at."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._errors import SliceReconError
from ..algorithm import Algorithm
from ..krylov.projected import Spectrum
from ..krylov.space import KrylovSpace


@dataclass
class History:
    """Lists have an entry for each step so far. Norms are of the scaled data."""

    residuals: list[float] = field(default_factory=list)
    lambdas: list[float] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)
    # How far each residual is from white noise, where a rule asks for that.
    colours: list[float] = field(default_factory=list)
    # The norm of what each step changed in the image, likewise.
    changes: list[float] = field(default_factory=list)
    # Whether the latest step is the one to return, if no later one is. A stopping rule may deny it.
    keeps_latest: bool = True

    @property
    def steps(self) -> int:
        return len(self.residuals)

    def record(self, residual: float, lam: float, error: float) -> None:
        self.residuals.append(residual)
        self.lambdas.append(lam)
        self.errors.append(error)
        self.keeps_latest = True


@dataclass(frozen=True)
class Aims:
    """The residual norms that rules aim at, for the scaled data."""

    noise: float
    # That of the rule for lambda, and the same but no less than rounding error.
    target: float
    reachable: float


@dataclass(frozen=True, kw_only=True)
class Step:
    """A step of one slice's solve, in the data's own units. It holds only during the rule's call.

    A rule for lambda is asked before the step has an image, and a stopping rule after.
    """

    number: int
    _algorithm: Algorithm
    _history: History
    _aims: Aims
    # The data over the scaled data.
    _scale: float
    # None under a prior or a bound, whose rounds have no projected problem.
    _space: KrylovSpace | None
    # Of a lambda, or of the latest that was chosen.
    _image: Callable[[float | None], np.ndarray]
    # What a rule for lambda keeps from step to step.
    _notes: list[Any] = field(default_factory=list)

    @property
    def singular_values(self) -> np.ndarray:
        """The k singular values of H = U S V^T, falling."""
        return self._spectrum.s.copy() if self._space else np.empty(0)

    @property
    def projected_data(self) -> np.ndarray:
        """The k + 1 entries of beta U^T e_1. The last is what no lambda can fit."""
        return self._scale * self._spectrum.c if self._space else np.empty(0)

    @property
    def residual_norms(self) -> np.ndarray:
        """|b - A x| of each step whose lambda is chosen."""
        return self._scale * np.array(self._history.residuals)

    @property
    def noise_norm(self) -> float:
        """|e|, as it was given or estimated."""
        return self._scale * self._aims.noise

    def image(self, lam: float | None = None) -> np.ndarray:
        """This step's image for a lambda: by default the latest chosen, or 0 before the first."""
        return self._image(lam)

    @property
    def _krylov(self) -> KrylovSpace:
        if self._space is None:
            raise SliceReconError("a prior or a bound leaves this rule no projected problem")
        return self._space

    @property
    def _spectrum(self) -> Spectrum:
        return self._krylov.projected.spectrum
