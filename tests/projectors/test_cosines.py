"""Resizing and filtering images, against SciPy's cosine transforms."""

import numpy as np
import pytest
from scipy.fft import dctn, idctn

from slicerecon._projectors.arrays import at_once
from slicerecon._projectors.backends import open_backend
from slicerecon._projectors.fourier.cosines import cosine_filtered, resized


@pytest.fixture(params=["cpu", "cuda"])
def arrays(request):
    if request.param == "cuda":
        request.getfixturevalue("emulated")
    return open_backend(request.param, "native").arrays


@pytest.mark.parametrize(("old", "new"), [(64, 100), (100, 64), (75, 200), (360, 72), (77, 41)])
def test_resizing_cuts_or_pads_the_cosine_transform(arrays, old, new):
    image = np.random.default_rng(old).standard_normal((old, old), np.float32)
    expected = idctn(dctn(image.astype(float), norm="ortho"), s=(new, new), norm="ortho")
    found = at_once(resized(arrays, arrays.to_device(image), new))
    np.testing.assert_allclose(arrays.to_host(found), expected.ravel(), atol=1e-5)


@pytest.mark.parametrize("shape", [(64, 64), (75, 200), (360, 72), (21, 34), (1, 4)])
def test_filtering_multiplies_the_terms(arrays, shape):
    image, factors = np.random.default_rng(0).standard_normal((2, *shape), np.float32)
    expected = idctn(dctn(image.astype(float)) * factors)
    found = at_once(cosine_filtered(arrays, *map(arrays.to_device, (image.ravel(), factors))))
    np.testing.assert_allclose(arrays.to_host(found), expected.ravel(), atol=1e-5)
