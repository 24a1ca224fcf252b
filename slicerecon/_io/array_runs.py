"""A container with an array for each frame, as the ALS once wrote them."""

from collections import defaultdict
from dataclasses import replace

from .entries import Container, Entry, leaf
from .field_looks import kind_by_looks
from .numbering import NUMBER, in_order
from .stack import Stack

# Fewer numbered images are separate things.
_FEWEST_FRAMES = 8
_FIELD_NAMES = {"flat": "data_white", "dark": "data_dark"}


def with_runs_joined(container: Container) -> Container:
    """Add the longest run of frames as `projections`, and its fields, unless a stack is longer."""
    runs, longest = defaultdict[tuple[object, ...], list[str]](list), 0
    for name, entry in container.entries.items():
        if entry.is_numeric and len(entry.lengths) == 2 and 1 not in entry.stack.shape[-2:]:
            group = name.removesuffix(leaf(name))
            runs[group, NUMBER.sub("*", leaf(name)), entry.stack.shape].append(name)
        elif len(entry.lengths) > 2:
            longest = max(longest, *entry.lengths)
    main = max(runs.values(), key=len, default=[])
    if len(main) < max(_FEWEST_FRAMES, longest + 1):
        return container
    group = main[0].removesuffix(leaf(main[0]))

    def stacks(names: list[str]) -> list[Stack]:
        return [container.entries[name].unpacked() for name in sorted(names, key=in_order)]

    joined, views = {"projections": main}, stacks(main)[:: len(main) // 3 + 1]
    for (place, *_), names in runs.items():
        if place == group and names is not main:
            kind = kind_by_looks(container.entries[names[0]].unpacked(), views)
            joined.setdefault(_FIELD_NAMES.get(kind or "", ""), []).extend(names)
    added = {
        group + name: Entry(Stack.joined(f"{names[0]} and on in {container.name}", stacks(names)))
        for name, names in joined.items()
        if name
    }
    return replace(container, entries=added | container.entries)
