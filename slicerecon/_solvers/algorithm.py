"""The solver's settings with every `auto` resolved. A solver is put together from this alone."""

from dataclasses import dataclass
from typing import Any

from .._functions import UserFunction
from .._settings import FBP, SolverSettings, flag, is_split
from .coupling import AxialFilter
from .support import Mask
from .tuning import Tuning

_OF_ITERATIONS = (
    "param",
    "stop",
    "max_iter",
    "rns_tol",
    "back",
    "weights",
    "metal",
    "detail",
    "start",
)


@dataclass(frozen=True, kw_only=True)
class Algorithm:
    """A solver's resolved settings. A field with no comment is the setting of its name."""

    method: str
    prior: str | UserFunction
    nonnegative: bool
    upper: float | None
    support: str | None
    # What the file holds that `support` names.
    mask: Mask | None
    max_iter: int
    tau: float
    rns_tol: float
    noise_level: float | None
    filter: str
    # zero or fbp.
    start: str
    # pixel, matched or filtered. Of a user's own pair, pixel is its B.
    back: str
    # none, poisson, or starved: by the counts, in the slices that have starved rays.
    weights: str
    # none, or bridged: in the slices in which something dense starves its rays.
    metal: str
    # Whether small features that FBP shows clearly are put back, after the last step.
    keeps_detail: bool
    # An explicit rule; or wiener, target or noise, which docs/methods.md describes.
    param: str | float | UserFunction
    # An explicit rule; or settled, target or converged.
    stop: str | UserFunction
    # For a slice that reaches past the detector: none; extrapolated, in the Wiener-filtered FBP;
    # or widened, which is that on a larger grid.
    truncation: str
    # Whether a widened slice starts, in place of zero, from a blurred guess at what is not seen.
    guesses_outside: bool
    # Whether the object is made of the grid's own pixels, as in a simulation. Then it has no
    # detail that is finer than they are, and the projector's blur is the data's too.
    is_pixelated: bool
    # The volume's, or None where each slice is tuned by itself.
    tuning: Tuning | None
    # The filter along the axis, under `across_slices`.
    coupling: AxialFilter | None
    # Makes a user's own pair.
    pair: UserFunction | None = None
    keeps_iterates: bool = False

    @property
    def has_own_rules(self) -> bool:
        return isinstance(self.param, UserFunction) or isinstance(self.stop, UserFunction)

    @property
    def needs_images(self) -> bool:
        """Whether each step's image must be at hand."""
        return self.keeps_iterates or self.has_own_rules or self.stop == "settled"

    @property
    def needs_depths(self) -> bool:
        """Whether the rays' optical depths must be summarised."""
        return self.weights != "none" or self.keeps_detail

    @property
    def back_used(self) -> str:
        """The back projector's name, as it is printed and stored."""
        if not self.pair or self.back == "matched":
            return self.back
        return f"{self.pair}{' filtered' if self.back == 'filtered' else ''}"

    @property
    def is_split(self) -> bool:
        """Whether the problem is not linear, so that it is solved by operator splitting."""
        is_bounded = self.nonnegative or self.upper is not None or self.support is not None
        return self.prior != "tikhonov" or is_bounded

    @property
    def is_automatic(self) -> bool:
        """Whether both rules are the product's own."""
        return self.param in _AUTO_PARAMS and self.stop in _AUTO_STOPS

    @property
    def has_auto_parts(self) -> bool:
        if self.method == FBP:
            return self.filter == "auto"
        return self.param in _AUTO_PARAMS or self.stop in _AUTO_STOPS

    @property
    def in_words(self) -> str:
        """The method for someone who has not read the docs. `str` has all that was resolved."""
        if self.method == FBP:
            fitted = self.filter == "auto"
            parts = ["a filter fitted to the noise" if fitted else f"the {self.filter} filter"]
        elif self.is_automatic:
            parts = ["automatic regularisation"]
        else:
            param = "auto" if self.param in _AUTO_PARAMS else self.param
            stop = "auto" if self.stop in _AUTO_STOPS else self.stop
            parts = [f"--param {param} and --stop {stop}"]
        if self.prior != "tikhonov":
            parts.append(f"the prior {self.prior}")
        if self.coupling:
            parts.append("the neighbouring slices")
        name = "filtered back projection" if self.method == FBP else f"hybrid {self.method.upper()}"
        return f"{name}, with {' and '.join(parts)}"

    def __str__(self) -> str:
        names = ["filter"] if self.method == FBP else _PRINTED
        parts = [
            f"{name} {getattr(self, _SHOWN.get(name, name))}" for name in (*names, "truncation")
        ]
        if self.has_auto_parts:
            parts.append(f"tuning {'volume' if self.tuning else 'slice'}")
        if self.coupling:
            parts.append("across slices")
        if self.keeps_detail:
            parts.append("small features")
        return ", ".join([self.method, *parts])


_AUTO_PARAMS = ("wiener", "target", "noise")
_AUTO_STOPS = ("settled", "target", "converged")
_SHOWN = {"back": "back_used"}
_PRINTED = ["start", "back", "weights", "metal", "param", "stop"]


def resolve(
    settings: SolverSettings,
    *,
    has_geometry: bool = True,
    has_counts: bool = False,
    is_pixelated: bool = False,
    mask: Mask | None = None,
    tuning: Tuning | None = None,
    coupling: AxialFilter | None = None,
    pair: UserFunction | None = None,
) -> Algorithm:
    """Resolves every `auto` by the kind of scan, and never by a truth or a given noise level."""
    is_automatic = settings.param == settings.stop == "auto" and settings.method != FBP
    is_linear, start = not is_split(settings), settings.start
    # The filter is designed for the built-in pairs, and the start has their orientation.
    may_filter = (
        is_automatic and has_geometry and not pair and settings.back in ("auto", "filtered")
    )
    if start == "auto":
        start = "fbp" if may_filter else "zero"
    # Wiener's gains are reached from a start that comes near them.
    by_spectrum = may_filter and start == "fbp"
    back = "filtered" if may_filter else settings.back
    # The priors' preconditioner does a filter's work.
    back = "pixel" if back == "auto" or (back == "filtered" and not is_linear) else back
    weights = "none" if settings.method == FBP else settings.weights
    if weights == "auto":
        weights = "starved" if is_automatic and has_counts else "none"
    # The steps would bring the streaks back, unless the bridged rays count for less.
    bridges = settings.metal == "auto" and is_automatic and start == "fbp" and weights != "none"
    rules: Any = settings.prior, settings.param, settings.stop
    prior, param, stop = rules
    if param == "auto":
        has_formula = settings.prior != "tikhonov" and stop != "dp"
        param = "wiener" if by_spectrum and is_linear else "noise" if has_formula else "target"
    if stop == "auto":
        # Under the constraint alone, stopping early regularises far better than any lambda does.
        stops_early = is_linear or (settings.prior == "tikhonov" and is_automatic)
        stop = "settled" if param == "wiener" else "target" if stops_early else "converged"
    is_tuned = param in ("wiener", "noise") and is_automatic
    is_wiener_fbp = settings.method == FBP and settings.filter == "auto"
    truncation = "extrapolated" if is_wiener_fbp or start == "fbp" else "none"
    # A simulated object lies within its grid, and a user's pair is made for that grid alone.
    truncation = truncation if is_pixelated or pair else "widened"
    return Algorithm(
        method=settings.method,
        prior=prior,
        nonnegative=settings.nonnegative,
        upper=settings.upper,
        support=None if settings.support is None else str(settings.support),
        mask=mask,
        max_iter=settings.max_iter,
        tau=settings.tau,
        rns_tol=settings.rns_tol,
        noise_level=settings.noise_level,
        filter=settings.filter,
        start=start,
        back=back,
        weights=weights,
        metal="bridged" if bridges else "none",
        keeps_detail=settings.detail == "auto" and param == "wiener",
        param=param,
        stop=stop,
        truncation=truncation if settings.truncation == "auto" else "none",
        guesses_outside=settings.start != "zero",
        is_pixelated=is_pixelated,
        tuning=tuning if is_tuned or is_wiener_fbp else None,
        coupling=coupling,
        pair=pair,
    )


def unused_flags(settings: SolverSettings) -> str:
    """Returns a line that names the given flags that have no effect, or an empty string."""
    if settings.method == FBP:
        unused = [
            *_OF_ITERATIONS,
            *(["tau", "noise_level", "tuning"] if settings.filter != "auto" else []),
        ]
        why = "--method fbp"
    else:
        unused, why = (["rns_tol"] if settings.stop != "rns" else []), f"--stop {settings.stop}"
    given = [flag(name) for name in unused if name in settings._changed()]
    return f"{why} has no use for {' or '.join(given)}" if given else ""
