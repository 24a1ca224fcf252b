import pytest

import slicerecon


@pytest.fixture(scope="session")
def compared(tmp_path_factory):
    """The folder of a small comparison, with its scan beside it."""
    folder = tmp_path_factory.mktemp("compared")
    slicerecon.simulate(slicerecon.phantom(32, 5), folder / "scan.zarr", views=24, quiet=True)
    rules = {"param": ["gcv", "auto"], "stop": "dp,rns", "max_iter": 20}
    slicerecon.compare(folder / "scan.zarr", folder / "grid", quiet=True, **rules)
    return folder / "grid"
