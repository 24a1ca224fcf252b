"""Solves as coroutines, and the driver that projects for a batch of them at once.

A solve is written for one slice. Where it needs a projection it yields the operator and a
vector, and is sent the result. So a slice's arithmetic cannot depend on its batch mates.
"""

import time
import traceback
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

from .._projectors.pair import Operator, Pair, Vector

T = TypeVar("T")
Steps = Generator[tuple[Operator, Vector], Vector, T]


@dataclass
class Solve:
    """One coroutine's state. When it ends it has a `result` or an `error`."""

    key: Any
    steps: Steps[Any]
    request: tuple[Operator, Vector] | None = None
    result: Any = None
    error: Exception | None = None
    seconds: float = 0.0

    def resume(self, answer: Vector) -> None:
        start = time.perf_counter()
        self.request = None
        try:
            self.request = self.steps.send(answer)
        except StopIteration as end:
            self.result = end.value
        except Exception as error:
            # The traceback would keep the solve's vectors alive.
            self.error = error
            traceback.clear_frames(error.__traceback__)
        self.seconds += time.perf_counter() - start


def run_together(
    pair: Pair,
    waiting: Iterable[tuple[Any, Steps[Any]]],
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
    """Apply the operator that most solves wait for. The others fall into step as it comes round."""
    requests = [(solve, *solve.request) for solve in batch if solve.request]
    operator = Counter(wanted for _, wanted, _ in requests).most_common(1)[0][0]
    served = [solve for solve, wanted, _ in requests if wanted is operator]
    start = time.perf_counter()
    answers = list(pair(operator, [vector for _, wanted, vector in requests if wanted is operator]))
    share = (time.perf_counter() - start) / len(served)
    del requests
    for solve in served:
        solve.seconds += share
        solve.resume(answers.pop(0))


def run_alone(pair: Pair, steps: Steps[T]) -> T:
    (solve,) = run_together(pair, [(None, steps)], 1)
    if solve.error:
        raise solve.error
    return solve.result
