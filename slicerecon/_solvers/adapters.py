"""Pairs made from the pair of a batch, for one slice's solve."""

from collections.abc import Callable

from .._projectors.pair import Operator, Vector
from .steps import Steps, T

Adapter = Callable[[Operator, Vector], Steps[Vector]]


def through(adapter: Adapter, steps: Steps[T]) -> Steps[T]:
    """`steps`, with every projection answered by `adapter`."""
    answer = None
    while True:
        try:
            request = steps.send(answer)
        except StopIteration as end:
            return end.value
        del answer
        answer = yield from adapter(*request)
        del request


def matched(operator: Operator, vector: Vector) -> Steps[Vector]:
    """The pair whose back projector is the forward projector's transpose."""
    instead = {Operator.BACK: Operator.FORWARD_T, Operator.BACK_T: Operator.FORWARD}
    return (yield instead.get(operator, operator), vector)


def filtered(symmetric: Callable[[Vector], Vector]) -> Adapter:
    """The pair with back projector `B F`, whose transpose is `F B^T` since F is symmetric."""

    def apply(operator: Operator, vector: Vector) -> Steps[Vector]:
        result = yield operator, symmetric(vector) if operator is Operator.BACK else vector
        return symmetric(result) if operator is Operator.BACK_T else result

    return apply


def weighted(roots: Vector) -> Adapter:
    """The pair `R A`, `B R`, for a diagonal R."""

    def apply(operator: Operator, vector: Vector) -> Steps[Vector]:
        if not operator.makes_sinogram:
            return (yield operator, vector * roots)
        sinogram = yield operator, vector
        sinogram *= roots
        return sinogram

    return apply
