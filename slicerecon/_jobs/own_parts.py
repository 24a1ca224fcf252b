"""A user's own functions in a job: checked before it begins, and named in its stores."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from .._clusters.cluster import Cluster
from .._functions import UserFunction
from .._geometry import Geometry
from .._solvers.algorithm import Algorithm
from .._solvers.own_parts import check_pair
from .._tasks.job import Output
from .reconstruction import Reconstruction


def check_own_parts(job: Reconstruction, cluster: Cluster | None) -> None:
    """Refuse a function that cannot be sent to workers, and a pair that does not fit the scan."""
    # Settings that served an earlier job hold the functions' globals as they were then.
    used = {id(one): one for output in job.outputs() for one in _functions(job, output)}
    for function in used.values():
        function.refresh()
        _ = function.pickled
    if used and cluster:
        cluster.import_afresh()
    kinds: dict[object, Algorithm] = {}
    for output in job.outputs():
        kinds |= {(a.pair, a.method, a.back): a for _, a in output.algorithms if a.pair}
    geometry = replace(job.geometry, center=job.recipe.centers[0])
    check = partial(_check_pairs, list(kinds.values()), geometry)
    # The workers of a running cluster may have libraries and devices that the client lacks.
    if kinds and cluster and cluster.is_external:
        cluster.map(check, [slice(None)] if cluster.threads else [])
    else:
        check(slice(None))


def _check_pairs(algorithms: list[Algorithm], geometry: Geometry, _: slice) -> None:
    for algorithm in algorithms:
        check_pair(algorithm, geometry)


def functions_text(job: Reconstruction, output: Output) -> str | None:
    """List each function's setting, name and fingerprint, which a resumed job compares."""
    lines = (f"{one.setting} {one.name} {one.fingerprint}" for one in _functions(job, output))
    return "; ".join(dict.fromkeys(lines)) or None


def _functions(job: Reconstruction, output: Output) -> Iterator[UserFunction]:
    for _, one in output.algorithms:
        parts = (one.pair, one.prior, one.param, one.stop, job.request.python.correction)
        yield from (part for part in parts if isinstance(part, UserFunction))
