"""Which axis of an array is which."""

from collections.abc import Sequence
from itertools import permutations

import numpy as np

from .._common.text import shape_text
from .._errors import SliceReconError
from .._io.source import Angles, Source
from .._io.stack import Stack

SCAN = ("slice", "angle", "detector")
VOLUME = ("slice", "y", "x")

_ANGLE = (
    "angle",
    "angles",
    "theta",
    "view",
    "views",
    "projection",
    "projections",
    "rotation_angle",
)
_DETECTOR = ("detector", "det", "bin", "bins", "detector_x")
_SLICE = ("slice", "slices", "z", "detector_y")
_ALIASES: dict[tuple[str, ...], dict[str, tuple[str, ...]]] = {
    SCAN: {
        "angle": _ANGLE,
        "detector": (*_DETECTOR, "x", "column", "col"),
        "slice": (*_SLICE, "y", "row"),
    },
    VOLUME: {"slice": _SLICE, "y": ("y", "row"), "x": ("x", "column", "col")},
}
# These bound the reading that judging a large stack's axes takes: planes, pixels a side, bytes.
_SAMPLE_PLANES, _SAMPLE_SIDE, _SAMPLE_BYTES = 48, 256, 2**26
# A stack up to this size is read whole. A larger one gives at least so many planes.
_SMALL_BYTES, _FEWEST_PLANES = 2**25, 12
# A file that holds less than this share of its array is mostly fill values, and is not sampled.
_LEAST_STORED = 0.5
# Fewer views or bins than this would seem to conserve mass by chance.
_SHORTEST_AXIS = 8
# An order of axes wins with half the score of the next best. Since noise scores 1, the next best
# counts as no more than 1.5, however poor it is.
_CLEARLY_LESS, _POOREST_RIVAL = 0.5, 1.5
# Changes below this share of the sample's sum of squares are rounding, and score as noise does.
_ROUNDING = 1e-10
_ASSUMED = "assumed; --axes says otherwise"


def names_a_scan(names: Sequence[str] | None) -> bool:
    """Tell whether any of these axis names is that of an angle or a detector."""
    return any(name.lower() in _ANGLE + _DETECTOR for name in names or ())


def scan_axes(
    source: Source, told: str | None, angles: Angles | None
) -> tuple[tuple[str, ...], str]:
    """Return the role of each of a scan's axes, and how it is known. Spare axes are named ''."""
    if found := _named(source, told, SCAN):
        return found
    shape = source.data.shape
    long = _long_axes(source.data)
    usual: tuple[str, ...] = ("angle", "slice", "detector") if source.framed else SCAN
    usual = usual if len(long) == 3 else SCAN[1:]
    if len(long) == 3 and not source.framed and (odd := _odd_one([shape[axis] for axis in long])):
        usual = (*SCAN[1 : odd + 1], "slice", *SCAN[odd + 1 :])
    if len(long) == 3 and (source.angle_axis is not None or source.axis_lean):
        frame = ["slice", "detector"][:: -1 if 45 < source.axis_lean % 180 < 135 else 1]
        usual = (*frame[: source.angle_axis or 0], "angle", *frame[source.angle_axis or 0 :])
    if source.image_key is not None:
        return _placed(usual, long, shape), "as NeXus stores them"
    # The likeliest order comes first, then those that at least keep the detector last.
    orders = sorted(permutations(usual), key=lambda order: (order != usual, order[-1] != usual[-1]))
    if len(long) == 3 and source.angle_axis is not None:
        orders = [order for order in orders if order[source.angle_axis] == "angle"]
    if angles is not None:
        counts = {order: shape[long[order.index("angle")]] for order in orders}
        orders = [order for order in orders if counts[order] == len(angles.values)] or [usual]
    lengths = tuple(shape[axis] for axis in long)
    if (
        len(orders) > 1
        and _can_be_sampled(source.data)
        and (order := _order_conserving_mass(source.data.reshaped(lengths), orders))
    ):
        return _placed(order, long, shape), "judged by the data"
    rivals = {order.index("angle") for order in orders}
    if angles is not None and len(rivals) > 1 and not source.framed and len(long) == 3:
        raise SliceReconError(
            f"{source.data.name} is {shape_text(shape)}, so more than one axis could go with the "
            f"{len(angles.values)} angles; name them as in --axes slice,angle,detector"
        )
    return _placed(orders[0], long, shape), _ASSUMED


def volume_axes(source: Source, told: str | None) -> tuple[tuple[str, ...], str]:
    """Return the role of each of an image volume's axes, and how it is known."""
    if found := _named(source, told, VOLUME):
        return found
    shape, long = source.data.shape, _long_axes(source.data)
    order: tuple[str, ...] = VOLUME[-len(long) :]
    if len(long) == 3 and not source.framed and (odd := _odd_one([shape[axis] for axis in long])):
        order = (*VOLUME[1 : odd + 1], "slice", *VOLUME[odd + 1 :])
    return _placed(order, long, shape), _ASSUMED


def arranged(stack: Stack, roles: Sequence[str], wanted: Sequence[str]) -> Stack:
    """Transpose a stack to exactly the axes `wanted`. One that it lacks gets length 1."""
    present = [role for role in roles if role]
    missing = [role for role in wanted if role not in present]
    sizes = [size for size, role in zip(stack.shape, roles, strict=True) if role]
    stack = stack.reshaped((*sizes, *[1] * len(missing)))
    return stack.transposed([(present + missing).index(role) for role in wanted])


def _named(
    source: Source, told: str | None, kind: tuple[str, ...]
) -> tuple[tuple[str, ...], str] | None:
    """Give the axes the roles that `--axes` or the file names; None if the file names too few."""
    shape = source.data.shape
    names = told.split(",") if told else [name.lower() for name in source.axes or ()]
    aliases = {alias: role for role, known in _ALIASES[kind].items() for alias in known}
    roles = tuple(aliases.get(name, "") for name in names)
    if told and len(roles) < len(shape) and sum(size != 1 for size in shape) == len(roles):
        roles = _placed(roles, [axis for axis, size in enumerate(shape) if size != 1], shape)
    if len(roles) == len(shape):
        unknown = [axis for axis, role in enumerate(roles) if not role and shape[axis] != 1]
        lacking = [role for role in kind if role not in roles]
        if not told and len(unknown) == 1 and len(lacking) == 1:
            roles = (*roles[: unknown[0]], lacking.pop(), *roles[unknown.pop() + 1 :])
        distinct = len(set(filter(None, roles))) == len(list(filter(None, roles)))
        if distinct and not unknown and lacking in ([], ["slice"]):
            return roles, "from --axes" if told else "as the file names them"
    if told:
        raise SliceReconError(
            f"--axes is {told} but {source.data.name} is {shape_text(shape)}; name each axis "
            f"once, from {','.join(kind)}"
            + (", or give --angles if it is a scan" if kind == VOLUME else "")
        )
    return None


def _long_axes(stack: Stack) -> list[int]:
    """List the two or three axes that have a role: those longer than 1, or else the last."""
    long = [axis for axis, size in enumerate(stack.shape) if size != 1]
    if len(long) > 3 or stack.ndim < 2:
        raise SliceReconError(
            f"{stack.name} is {shape_text(stack.shape) or 'a single value'}, but 2 or 3 axes are "
            "needed; save one channel or time point at a time"
        )
    return long if len(long) >= 2 else sorted({*long, *range(stack.ndim)[-2:]})[:3]


def _odd_one(sizes: list[int]) -> int:
    """Return the place of the one length of three that differs from the others, or else 0."""
    return next(
        (i for i, size in enumerate(sizes) if sizes.count(size) == 1 and len(set(sizes)) == 2), 0
    )


def _placed(order: Sequence[str], axes: Sequence[int], shape: Sequence[int]) -> tuple[str, ...]:
    """Give these axes the roles in `order`, and all others none."""
    roles = dict(zip(axes, order, strict=True))
    return tuple(roles.get(axis, "") for axis in range(len(shape)))


def _can_be_sampled(stack: Stack) -> bool:
    """Whether the file holds what it claims, in planes no larger than any detector's."""
    plane = stack.nbytes // stack.shape[stack.storage_axis]
    return plane <= 2 * _SAMPLE_BYTES and stack.stored_share() >= _LEAST_STORED


def _order_conserving_mass(
    stack: Stack, orders: Sequence[tuple[str, ...]]
) -> tuple[str, ...] | None:
    """Find the one order of axes, if any, in which the object moves but conserves its mass.

    Along the true angle axis, a change in some bins is made up for in others. Noise alone scores
    1, and the score of a wrong order is 1 or more.
    """
    sample = _sample(stack)
    forms = [sample]
    if sample.min() > 0:
        forms.append(np.log(sample))
    floor = _ROUNDING * float(np.vdot(forms[-1], forms[-1])) + 1e-300
    # Without their levels, the sums of squares below lose nothing to rounding.
    for form in forms:
        form -= form.mean()
    # Sums along an axis hold all that is needed, so the sample is gone through only a few times.
    squares = [float(np.vdot(form, form)) for form in forms]
    sums = [[form.sum(axis, keepdims=True) for axis in range(form.ndim)] for form in forms]
    scores = []
    for order in orders:
        angle, detector = order.index("angle"), order.index("detector")
        ratios = []
        for square, along in zip(squares, sums, strict=True):
            change = max(square - np.square(along[angle]).sum() / sample.shape[angle], 0)
            of_totals = along[detector].var(axis=angle).sum() * sample.shape[angle]
            ratios.append((of_totals + floor) / (change + floor))
        plausible = min(stack.shape[angle], stack.shape[detector]) >= _SHORTEST_AXIS
        scores.append(float(min(ratios)) if plausible else np.inf)
    first, second = np.argsort(scores)[:2]
    is_clear = scores[first] < _CLEARLY_LESS * min(scores[second], _POOREST_RIVAL)
    is_alone = np.isfinite(scores[first]) and np.isinf(scores[second])
    return orders[first] if is_clear or is_alone else None


def _sample(stack: Stack) -> np.ndarray:
    """Read all of a small stack, or binned planes from across a large one."""
    axis = stack.storage_axis
    if stack.nbytes <= _SMALL_BYTES:
        planes = [stack.read().astype(float)]
    else:
        count = np.clip(
            _SAMPLE_BYTES * stack.shape[axis] // stack.nbytes, _FEWEST_PLANES, _SAMPLE_PLANES
        )
        picks = np.unique(np.linspace(0, stack.shape[axis] - 1, count).astype(int))
        planes = [_shrunk(stack.read(axis, slice(pick, pick + 1))) for pick in picks]
    sample = np.concatenate(planes, axis) if len(planes) > 1 else planes[0]
    if (finite := np.isfinite(sample)).all():
        return sample
    return np.where(finite, sample, np.median(sample[finite]) if finite.any() else 0)


def _shrunk(block: np.ndarray) -> np.ndarray:
    """Average a block down to at most `_SAMPLE_SIDE` along each axis."""
    for axis, size in reversed(list(enumerate(block.shape))):
        if (step := -(-size // _SAMPLE_SIDE)) > 1:
            starts = np.arange(0, size, step)
            # The last run may be shorter, and would otherwise seem to have lost mass.
            lengths = np.diff(starts, append=size).reshape(-1, *[1] * (block.ndim - 1 - axis))
            block = np.add.reduceat(block, starts, axis=axis, dtype=float) / lengths
    return block.astype(float)
