"""Small problems and independent answers that several test modules use."""

import tempfile
from dataclasses import replace

import numpy as np

import slicerecon
from benchmarks import ellipses
from slicerecon import FanGeometry, ParallelGeometry, SolverSettings
from slicerecon._clusters.cluster import Cluster
from slicerecon._common.listener import Decision, Listener
from slicerecon._jobs import importing
from slicerecon._jobs.launch import launch, see_through
from slicerecon._jobs.request import make_request
from slicerecon._projectors.backends import open_backend
from slicerecon._projectors.joseph.cpu import CpuPair
from slicerecon._projectors.pair import Operator
from slicerecon._solvers.algorithm import resolve
from slicerecon._solvers.batching import run_together
from slicerecon._solvers.problem import Problem
from slicerecon._solvers.solver import solve_slice
from slicerecon._store.destination import Destination
from slicerecon._store.scans import read_recipe

METHODS = ("ba-gkb", "ab-gkb", "ba-gmres", "ab-gmres")


def relative(found, expected):
    found, expected = (np.asarray(values, float).ravel() for values in (found, expected))
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def half_turn(views):
    return np.arange(views) * np.pi / views


def random_geometry(seed):
    random = np.random.default_rng(seed)
    bins, shape = int(random.integers(1, 90)), tuple(random.integers(1, 80, 2).tolist())
    common = {
        "angles_rad": random.uniform(-20, 20, random.integers(1, 45)),
        "bins": bins,
        "shape": shape,
        "center": (bins - 1) / 2 + random.uniform(-0.4, 0.4) * bins,
        "bin_size": random.uniform(0.5, 2),
        "pixel_size": random.uniform(0.5, 2),
    }
    if seed % 2 == 0:
        return ParallelGeometry(**common)
    distance = np.hypot(*shape) * common["pixel_size"] * random.uniform(0.6, 4)
    return FanGeometry(
        **common, source_origin=distance, source_detector=distance * random.uniform(1, 2)
    )


def dense(geometry, operator):
    size = np.prod(geometry.shape) if operator.makes_sinogram else geometry.views * geometry.bins
    return np.array(CpuPair(geometry)(operator, np.eye(size, dtype="f")), float).T


def noisy(clean, level, seed=0):
    noise = np.random.default_rng(seed).standard_normal(clean.shape)
    noise *= level * np.linalg.norm(clean) / np.linalg.norm(noise)
    return (clean + noise).astype("f"), float(np.linalg.norm(noise))


def blob_problem(size=48, views=40, level=0.03, seed=0, known=False, geometry=None):
    """A problem whose data is analytic, and its geometry."""
    geometry = geometry or ParallelGeometry(angles_rad=half_turn(views), bins=size)
    shapes = ellipses.blobs(min(geometry.shape) * geometry.pixel_size / 2, seed)
    data, norm = noisy(ellipses.sinogram(shapes, geometry, 4) / geometry.pixel_size, level, seed)
    truth = ellipses.image(shapes, geometry)
    return Problem(data, geometry.shape, geometry, norm if known else None, truth), geometry


def algorithm(has_counts=False, **options):
    return resolve(SolverSettings(**options), has_counts=has_counts)


def solve_batch(problems, geometry, backend=None, width=16, depth=500, **options):
    backend = backend or open_backend("cpu", "native")
    choices = [algorithm(problems[0].open_beam is not None, **options)]
    waiting = [
        (i, solve_slice(problem, choices, backend.arrays, depth))
        for i, problem in enumerate(problems)
    ]
    ended = {solve.key: solve for solve in run_together(backend.pair(geometry), waiting, width)}
    return [ended[k].error or on_host(ended[k].result[0], backend) for k in range(len(problems))]


def on_host(solution, backend):
    return replace(solution, image=backend.arrays.to_host(solution.image))


def solve_one(problem, geometry, **options):
    (solution,) = solve_batch([problem], geometry, **options)
    if isinstance(solution, Exception):
        raise solution
    return solution


def project(image, geometry):
    return CpuPair(geometry)(Operator.FORWARD, [image])[0].reshape(geometry.views, -1)


def sinograms(slices=5, views=36, bins=40, center=None, span=180):
    """Analytic line integrals of an off-centre object that stay below 2, and degrees."""
    degrees = np.arange(views) * span / views
    extra = {} if center is None else {"center": center}
    geometry = ParallelGeometry(angles_rad=np.radians(degrees), bins=bins, **extra)
    r = bins / 2
    volume = [
        [
            (1 / r, 0.05 * r, 0, (0.4 + 0.02 * i) * r, 0.55 * r, 0.3),
            (1 / r, 0.2 * r, 0.15 * r, 0.15 * r, 0.1 * r, i),
        ]
        for i in range(slices)
    ]
    return np.array([ellipses.sinogram(layer, geometry, 4) for layer in volume]), degrees


class Notes(Listener):
    def __init__(self):
        self.text = ""

    def note(self, topic, text):
        line = str(Decision(topic, text))
        self.text += line + "\n"


class InThreads(Cluster):
    """Processes would take seconds to start, for each of hundreds of inputs."""

    def plan_for_reading(self, tasks):
        return replace(super().plan_for_reading(tasks), threads=True)


class Read:
    """What an input is read as."""

    def __init__(self, given, **options):
        notes = Notes()
        with tempfile.TemporaryDirectory() as folder:
            request = make_request(given, f"{folder}/scan.zarr", False, options)
            # As `submit` reads it, which `import` does not, since it takes no image volume.
            with (
                Destination(request.place, notes) as to,
                InThreads(request.cluster, None, notes) as on,
            ):
                if left := launch(importing.prepare(request, to, on, notes), to, on, notes):
                    see_through(on.client(left.local), left, to.claim, notes)
            self.scan, stored = (
                read_recipe(request.place),
                slicerecon.open_scan(request.place).load(),
            )
        self.centers, self.sinograms = stored["center"].values, stored["sinogram"].values
        self.truth = stored["truth"].values if "truth" in stored else None
        self.degrees, self.notes = np.degrees(stored["angle"].values), notes.text


def images(place):
    return slicerecon.open_result(place)["reconstruction"].values


def outcomes(result):
    return [str(slicerecon.Status(code)) for code in result["status"].values.ravel()]
