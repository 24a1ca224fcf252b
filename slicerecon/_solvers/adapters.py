"""Adapters, which turn the projector pair of a batch into the pair that one solve needs."""

from collections.abc import Callable

from .._projectors.filters import Filter
from .._projectors.pair import Operator, Routine, T, Vector

Adapter = Callable[[Operator, Vector], Routine[Vector]]


def through(adapter: Adapter, steps: Routine[T]) -> Routine[T]:
    """Runs `steps` with every projection answered by `adapter`."""
    answer = None
    while True:
        try:
            request = steps.send(answer)
        except StopIteration as end:
            return end.value
        del answer
        if isinstance(request[0], Operator):
            answer = yield from adapter(request[0], request[1])
        else:
            answer = yield request
        del request


def matched(operator: Operator, vector: Vector) -> Routine[Vector]:
    """Adapts to the matched pair, whose back projector is the transpose of A."""
    instead = {Operator.BACK: Operator.FORWARD_T, Operator.BACK_T: Operator.FORWARD}
    return (yield instead.get(operator, operator), vector)


def filtered(symmetric: Filter) -> Adapter:
    """Adapts to the back projector `B F`, whose transpose is `F B^T` since F is symmetric."""

    def apply(operator: Operator, vector: Vector) -> Routine[Vector]:
        if operator is Operator.BACK:
            return (yield operator, (yield from symmetric(vector)))
        result = yield operator, vector
        return (yield from symmetric(result)) if operator is Operator.BACK_T else result

    return apply


def weighted(weigh: Filter) -> Adapter:
    """Adapts to the pair `R A`, `B R`, for a diagonal R of weights."""

    def apply(operator: Operator, vector: Vector) -> Routine[Vector]:
        if operator.makes_sinogram:
            return (yield from weigh((yield operator, vector)))
        return (yield operator, (yield from weigh(vector)))

    return apply
