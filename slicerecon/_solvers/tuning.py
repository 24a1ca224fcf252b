"""A volume's typical signal and noise, from which all its slices take one resolution and prior."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np

from .extrapolation import Overhang
from .noise import Bands, Noise, band_layout

# No slice counts for more than this percentile of the sample, so a few dense ones decide nothing.
_MOST = 75


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """The spectrum of a volume's typical slice, in the data's unit.

    Fields without a comment are those of `Noise`.
    """

    # In each of the noise's bands.
    signal: tuple[float, ...]
    variances: tuple[float, ...]
    norm: float
    signal_share: float
    bandwidth: float
    aliasing: float
    # The norm of a slice's data.
    data_norm: float
    # Whether something dense starves rays in most slices.
    is_starved: bool
    # The share of the bins over which truncated slices fade away, if there are any.
    fade: float | None = None
    # Their `Overhang.sag`.
    sag: float = 1.0

    @property
    def overhang(self) -> Overhang | None:
        return None if self.fade is None else Overhang(self.fade, self.sag)

    @classmethod
    def of(
        cls,
        noises: Sequence[Noise],
        data_norms: Sequence[float],
        is_starved: bool,
        overhangs: Sequence[Overhang] = (),
    ) -> Self:
        """Averages the sampled slices' signals, and takes the medians of their other figures."""
        signals = np.array([noise.bands.signal for noise in noises])
        ceilings = np.percentile(signals, _MOST, axis=0, method="lower")
        names = ("norm", "signal_share", "bandwidth", "aliasing")
        fade, sag = np.median(overhangs, axis=0).tolist() if overhangs else (None, 1.0)
        return cls(
            signal=tuple(np.minimum(signals, ceilings).mean(axis=0).tolist()),
            variances=tuple(np.median([noise.bands.noise for noise in noises], axis=0).tolist()),
            is_starved=is_starved,
            fade=fade,
            sag=sag,
            data_norm=float(np.median(data_norms)),
            **{name: float(np.median([getattr(n, name) for n in noises])) for name in names},
        )

    def as_noise(self, views: int, bins: int) -> Noise:
        """Returns the typical slice's figures in the form that a single slice has."""
        return _as_noise(self, views, bins)


@lru_cache(maxsize=8)
def _as_noise(tuning: Tuning, views: int, bins: int) -> Noise:
    variances = np.array(tuning.variances)
    bands = Bands(*band_layout(views, bins), variances, variances)
    bands = bands._replace(power=bands.chance + tuning.signal)
    return Noise(tuning.norm, tuning.signal_share, tuning.bandwidth, tuning.aliasing, bands, True)
