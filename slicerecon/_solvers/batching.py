"""Solves as coroutines, and the driver that serves a batch of them at once.

A solve is written for one slice. Where it needs a projection it yields the operator and a
vector, and is sent the result. So a slice's arithmetic cannot depend on its batch mates.
On a GPU it yields its vector work in the same way.
"""

import traceback
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from .._projectors.cuda_arrays import Waiting
from .._projectors.jit import clock
from .._projectors.pair import Operation, Operator, Pair, Projection, Request, Routine, T


def elapsed() -> Routine[float]:
    """Returns the seconds of this solve so far, with its share of its batch's work."""
    return (yield elapsed, None)  # type: ignore[misc]


@dataclass
class Solve:
    """One coroutine's state. When it ends it has a `result` or an `error`."""

    key: Any
    steps: Routine[Any]
    request: Request | None = None
    result: Any = None
    error: Exception | None = None
    seconds: float = 0.0

    def resume(self, answer: Any) -> None:
        start = clock()
        self.request = None
        try:
            request = self.steps.send(answer)
            while request[0] is elapsed:
                request = self.steps.send(self.seconds + clock() - start)
            self.request = request
        except StopIteration as end:
            self.result = end.value
        except Exception as error:
            # The traceback would keep the solve's vectors alive.
            self.error = error
            traceback.clear_frames(error.__traceback__)
        self.seconds += clock() - start


def run_together(
    pair: Pair,
    waiting: Iterable[tuple[Any, Routine[Any]]],
    width: int,
    tick: Callable[[], None] = lambda: None,
) -> Iterator[Solve]:
    """Run up to `width` solves at a time, and yield each as it ends."""
    waiting = iter(waiting)
    batch: list[Solve] = []
    while True:
        while len(batch) < width and (entry := next(waiting, None)):
            solve = Solve(*entry)
            solve.resume(None)
            if solve.request:
                batch.append(solve)
            else:
                yield solve
        if not batch:
            return
        tick()
        _serve(pair, batch)
        yield from (solve for solve in batch if not solve.request)
        batch = [solve for solve in batch if solve.request]


def _serve(pair: Pair, batch: list[Solve]) -> None:
    """Do the cheapest kind of work that is asked for, so that solves meet at the dearer kinds.

    Of that kind, do what most solves wait for. The others fall into step as it comes round.
    """
    requests = [(solve, *solve.request) for solve in batch if solve.request]
    demand = Counter(wanted for _, wanted, _ in requests)
    chosen = min(demand, key=lambda wanted: (_cost(wanted), -demand[wanted]))
    served = [solve for solve, wanted, _ in requests if wanted == chosen]
    given = [argument for _, wanted, argument in requests if wanted == chosen]
    start = clock()
    answers = list(pair(chosen, given) if isinstance(chosen, Operator) else chosen(given))
    share = (clock() - start) / len(served)
    del requests, given
    for solve in served:
        solve.seconds += share
        solve.resume(answers.pop(0))


def _cost(wanted: Operator | Operation) -> int:
    """Ranks work: 0 for vector work, 1 for a wait for the device, and 2 for a projection."""
    return 2 if isinstance(wanted, Operator | Projection) else isinstance(wanted, Waiting)


def run_alone(pair: Pair, steps: Routine[T]) -> T:
    """Runs one solve to its end, and returns its result or raises its error."""
    (solve,) = run_together(pair, [(None, steps)], 1)
    if solve.error:
        raise solve.error
    return solve.result
