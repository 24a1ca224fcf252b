"""The words of each warning: the views, the likely cause and a flag.

Views are given by their index among those that were judged. `numbers` are what the file calls them.
"""

from collections.abc import Sequence

import numpy as np

from .detail import SortedViews

# A jump within so many steps of a whole number of half turns lies where one scan of the sample
# ends and the next begins.
_NEAR_A_HALF_TURN = 2.5
# In radians. From here on, most views of the first half turn were seen again.
_SEVERAL_HALF_TURNS = 1.5 * np.pi


def unstated_fan(distance: float) -> str:
    return (
        f"opposite views differ as in a fan beam whose source is about {distance:.0f} bins from "
        "the axis; give --geometry fan with the scanner's distances, or else --geometry parallel"
    )


def stall(still: range, numbers: Sequence[int]) -> str:
    first, last = numbers[still[0]], numbers[still[-1]]
    return f"views {first}-{last} are all alike, as if the stage stalled; give the true --angles"


def wrong_span(degrees: float, numbers: Sequence[int]) -> str:
    return (
        f"views {numbers[0]}-{numbers[-1]} move as if the scan covered {degrees:.0f} degrees; "
        "check --angles, or else the sample drifted"
    )


def changed_mass(views: SortedViews, later: int, share: float, numbers: Sequence[int]) -> str:
    """Word the warning that the view `later` has another total than that half a turn before."""
    earlier = int(np.searchsorted(views.angles, views.angles[later] - np.pi))
    return (
        f"views {numbers[earlier]} and {numbers[later]} look through the same material, but "
        f"their totals differ by over {share:.0%}. The sample may have changed, or moved along "
        "the axis; --skip-views leaves out views"
    )


def jump(views: SortedViews, after: int, size: float, numbers: Sequence[int]) -> str:
    """Word the warning of a jump, which the view `after` is the first to follow."""
    half_turns = (views.angles[after] - views.angles[0]) / np.pi
    whole = round(half_turns)
    if whole and abs(half_turns - whole) * np.pi < _NEAR_A_HALF_TURN * views.angle_step:
        return _unlike_half_turns(views, size, numbers)
    first, last = numbers[after], numbers[-1]
    shorter = f"{first}:{last + 1}" if 2 * after >= len(numbers) else f"0:{first}"
    return (
        f"the picture jumps by about {size:.1f} bins from view {numbers[after - 1]} to {first}, as "
        f"if the sample moved or the stage skipped; --skip-views {shorter} keeps the longer part"
    )


def unlike_opposites(views: SortedViews, first: int, size: float, numbers: Sequence[int]) -> str:
    """Word the warning that the view `first` and its opposite are no mirror images."""
    if np.ptp(views.angles) > _SEVERAL_HALF_TURNS:
        return f"{_unlike_half_turns(views, size, numbers)}. Or check --angles and the geometry"
    return (
        f"views {numbers[first]} and {numbers[_opposite(views, first)]} should be mirror images "
        f"but are about {size:.1f} bins apart. The sample may have moved or changed, or the span "
        "is misstated; check --angles"
    )


def jitter(size: float) -> str:
    return (
        f"all views are displaced at random by about {size:.1f} bins, as if the stage "
        "shook or the angles were in another order; check --angles"
    )


def stray_centroid(size: float) -> str:
    return (
        f"over all views, the centre of mass strays by {size:.1f} bins from the path of "
        "a still object. The sample may have moved or the angles are wrong; check --angles"
    )


def _unlike_half_turns(views: SortedViews, size: float, numbers: Sequence[int]) -> str:
    second = numbers[_opposite(views, 0)]
    return (
        f"views {numbers[0]}-{second - 1} and those of later half turns show different states, "
        f"about {size:.1f} bins apart, and the image averages them. The sample may have moved or "
        f"changed; --skip-views {second}: keeps the first half turn"
    )


def _opposite(views: SortedViews, view: int) -> int:
    """Return the view that is nearest to half a turn after this one."""
    angle = views.angles[view] + np.pi - views.angle_step / 2
    return min(int(np.searchsorted(views.angles, angle)), len(views.angles) - 1)
