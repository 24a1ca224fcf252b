"""The quality benchmark's cases. No sinogram is made by the projector that reconstructs it."""

from dataclasses import dataclass
from functools import cache, partial

import nibabel
import numpy as np
import pydicom
import scipy.ndimage

from slicerecon._geometry import ParallelGeometry
from slicerecon._settings import SimulationSettings
from slicerecon._tasks.simulate import Simulator, add_noise

from . import ellipses
from .common import DATA, parallel_beam

SIZE = 256
KINDS = ("mri", "ct", "blobs", "foam")
VIEWS = (30, 90, 180, 360)
NOISES = (0.005, 0.01, 0.03, 0.08, 0.2)
# Constants are settled on the first half. The halves share no object and no noise.
HALVES = ("settle", "report")


@dataclass
class Case:
    kind: str
    noise: float
    noise_model: str
    geometry: ParallelGeometry
    truth: np.ndarray
    sinogram: np.ndarray
    noise_norm: float
    # The flat field's counts, and the pixels whose error counts if not all.
    open_beam: np.ndarray | None = None
    judged: np.ndarray | bool = True
    # Dense things that the truth leaves out: the pixels well inside each, and its value.
    inclusions: tuple[tuple[np.ndarray, float], ...] = ()

    def __str__(self) -> str:
        return f"{self.kind}, {self.geometry.views} views, {self.noise:.1%} {self.noise_model}"

    def error(self, image: np.ndarray) -> float:
        difference = (image.reshape(self.truth.shape) - self.truth) * self.judged
        return float(np.linalg.norm(difference) / np.linalg.norm(self.truth * self.judged))

    def kept(self, image: np.ndarray) -> list[float]:
        """The share of its value that each inclusion has."""
        return [float(image[inside].mean() / value) for inside, value in self.inclusions]


@cache
def cases(half: str, views: int) -> list[Case]:
    """Sixteen cases with one geometry: every kind of image at four of the five noise levels."""
    geometry = parallel_beam(SIZE, views)
    turn = VIEWS.index(views) + HALVES.index(half)
    variant = 2 * VIEWS.index(views) + HALVES.index(half)
    found = []
    for position, kind in enumerate(KINDS):
        truth, clean = make_object(kind, variant, geometry)
        levels = np.delete(NOISES, (turn + position) % len(NOISES))
        for level, noise in enumerate(levels):
            model = ("gaussian", "poisson")[(turn + level) % 2]
            settings = SimulationSettings(noise=noise, noise_model=model, seed=variant)
            noisy = add_noise(clean, settings, len(found))
            found.append(Case(kind, float(noise), model, geometry, truth, *noisy))
    return found


def make_object(
    kind: str, variant: int, geometry: ParallelGeometry
) -> tuple[np.ndarray, np.ndarray]:
    if kind in ("blobs", "foam"):
        shapes = getattr(ellipses, kind)(SIZE / 2, variant)
        return ellipses.image(shapes, geometry), ellipses.sinogram(shapes, geometry, 4)
    fine = SLICES[kind][variant % 2](variant)
    (wide,) = Simulator(fine.shape, SimulationSettings(views=geometry.views)).project([fine])
    truth = fine.reshape(SIZE, 2, SIZE, 2).mean(axis=(1, 3))
    return truth, wide.reshape(-1, SIZE, 2).mean(axis=2) / 2


def _of_a_volume(name: str, first: int, step: int, variant: int) -> np.ndarray:
    image = nibabel.load(DATA / name).dataobj[:, :, first + step * variant].T.astype(np.float32)
    margins = [((SIZE - length) // 2, (SIZE - length + 1) // 2) for length in image.shape]
    return scipy.ndimage.zoom(np.pad(image, margins), 2, order=3).clip(0) / 255


def _of_the_head_ct(variant: int) -> np.ndarray:
    units = pydicom.dcmread(DATA / "head_ct_dicom" / f"{3 + 3 * variant:02}.dcm").pixel_array
    return (1 + units.astype(np.float32) / 1000).clip(0)


# For each half, at twice the size.
SLICES = {
    "mri": (
        partial(_of_a_volume, "brain_mni152.nii.gz", 45, 12),
        partial(_of_a_volume, "head_pd.nii.gz", 8, 5),
    ),
    "ct": (_of_the_head_ct, partial(_of_a_volume, "iguana.nii.gz", 25, 14)),
}
