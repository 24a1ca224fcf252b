import shutil
import sys
import types

import pytest

from slicerecon._projectors import gpus
from slicerecon._tasks import equipment
from tests.projectors import emulation


@pytest.fixture
def emulated(monkeypatch):
    """The emulated machine, with one GPU."""
    if not shutil.which("g++"):
        pytest.skip("emulating CUDA needs g++")
    for name, module in emulation.modules().items():
        monkeypatch.setitem(sys.modules, name, module)
    monkeypatch.setattr(emulation, "MACHINE", types.SimpleNamespace(**vars(emulation.MACHINE)))
    # Or else `--device auto` would leave the tests' small jobs to the CPU.
    monkeypatch.setattr("slicerecon._jobs.submit._PIXELS_A_CORE", 0)
    caches = (equipment._checked_gpu, equipment._gpu_arrays, equipment._count_gpus, gpus.claim_gpu)
    for cached in caches:
        cached.cache_clear()
    emulation.forget()
    interval = sys.getswitchinterval()
    yield emulation.MACHINE
    sys.setswitchinterval(interval)
    for cached in caches:
        cached.cache_clear()


@pytest.fixture
def astra_on_emulated_gpu(monkeypatch, request):
    """ASTRA's CPU projectors behind the calls that we make for a GPU."""
    astra = pytest.importorskip("astra")
    request.getfixturevalue("emulated")

    def create(kind, views, volume):
        assert kind == "cuda"
        kind = "linear" if "parallel" in views["type"] else "line_fanflat"
        return astra.create_projector(kind, views, volume)

    def on_host(project):
        return lambda projector, given, out: project(projector, given._values, out=out._values)

    def create_algorithm(config):
        assert config["type"] == "FBP_CUDA"
        ids = (config["ProjectionDataId"], config["ReconstructionDataId"])
        projector = create("cuda", *map(astra.data2d.get_geometry, ids))
        return astra.algorithm.create(config | {"type": "FBP", "ProjectorId": projector})

    projector = types.SimpleNamespace(
        direct_FP=on_host(astra.projector.direct_FP),
        direct_BP=on_host(astra.projector.direct_BP),
        delete=astra.projector.delete,
    )
    algorithm = types.SimpleNamespace(**vars(astra.algorithm) | {"create": create_algorithm})
    changes = {"use_cuda": lambda: True, "create_projector": create, "projector": projector}
    changes |= {"algorithm": algorithm, "set_gpu_index": lambda index: None}
    stand_in = types.SimpleNamespace(**vars(astra) | changes)
    monkeypatch.setitem(sys.modules, "astra", stand_in)
    return stand_in
