"""The CPU's resizing and filtering of images, against SciPy's cosine transforms."""

import numpy as np
import pytest
from scipy.fft import dctn, idctn

from slicerecon._projectors.fourier.cosines import cosine_filtered, resized, suits_lanes


@pytest.mark.parametrize(("old", "new"), [(64, 100), (100, 64), (75, 200), (360, 72), (96, 96)])
def test_resizing_cuts_or_pads_the_cosine_transform(old, new):
    image = np.random.default_rng(old).standard_normal((old, old), np.float32)
    expected = idctn(dctn(image.astype(float), norm="ortho"), s=(new, new), norm="ortho")
    np.testing.assert_allclose(resized(image, new), expected, atol=1e-5)


@pytest.mark.parametrize("shape", [(64, 64), (75, 200), (360, 72)])
def test_filtering_multiplies_the_terms(shape):
    image, factors = np.random.default_rng(0).standard_normal((2, *shape), np.float32)
    expected = idctn(dctn(image.astype(float)) * factors)
    np.testing.assert_allclose(cosine_filtered(image, factors), expected, atol=1e-5)


def test_other_lengths_are_declined():
    assert suits_lanes(64, 2560) and not suits_lanes(64, 224) and not suits_lanes(8, 64)
