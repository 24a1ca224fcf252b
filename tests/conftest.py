import os

# Test processes run side by side, and none may look for cloud credentials.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MPLBACKEND="agg")
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
# The tests start many processes, which should not each compile the package.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

import gc
from pathlib import Path
from typing import NamedTuple

import pytest

import slicerecon
from slicerecon._cli.main import main
from slicerecon._projectors.gpus import count_gpus

pytest_plugins = ["tests.jobs.processes"]
DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
# As the command does. Sweeping all that the libraries hold would take a large share of the time.
gc.set_threshold(200_000)


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not count_gpus()[0]:
        pytest.skip("there is no GPU")


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def data():
    if not DATA.is_dir():
        pytest.skip(f"the real data sets are not in {DATA}")
    return DATA


class Ran(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys):
    """Runs a command in this process, and checks its exit status."""

    def run(*arguments, status=0):
        capsys.readouterr()
        ran = Ran(main([str(word) for word in arguments]), *capsys.readouterr())
        assert ran.status == status, ran.err
        return ran

    return run


@pytest.fixture
def refused(cli, tmp_path):
    """Runs a command that must fail with one message and leave nothing. Returns the message."""

    def run(*arguments):
        before = set(tmp_path.iterdir())
        *notices, message = cli(*arguments, status=2).err.splitlines()
        assert set(tmp_path.iterdir()) == before
        assert message.startswith("Error: ") and not any("Error" in line for line in notices)
        return message

    return run


@pytest.fixture
def scan():
    """A small scan store with a truth."""
    slicerecon.simulate(slicerecon.phantom(32, 6), "scan.zarr", views=24, noise=0.03, quiet=True)
    return Path("scan.zarr")
