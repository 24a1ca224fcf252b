"""What can be counted of the GPU path without a GPU: instructions, launches and waits."""

import re
import subprocess
import sys
from collections import Counter
from importlib.metadata import files
from pathlib import Path
from unittest import mock

import numpy as np

from slicerecon._projectors.backends import open_backend
from slicerecon._projectors.direct.cuda import _SOURCE, LANES
from tests.helpers import METHODS, blob_problem, solve_batch
from tests.projectors import emulation

from .common import table

ARCHITECTURES = ("sm_75", "sm_80", "sm_90")
# Where bins are as wide as pixels.
KERNELS = {"A": "over_lines_2", "B": "over_views_2", "A^T": "over_views_2", "B^T": "over_lines_3"}
SOLVES = {method: {"method": method} for method in METHODS} | {
    "ba-gkb, pixel-driven B": {"back": "pixel", "param": "gcv"},
    "a round of tv, ba-gmres": {"method": "ba-gmres", "prior": "tv"},
    "a round of tv, ba-gkb (two steps)": {"prior": "tv"},
}


def disassembled(source: Path, architecture: str) -> dict[str, str]:
    """The machine code of each kernel."""
    from cupy.cuda import nvrtc

    program = nvrtc.createProgram(source.read_text(), source.name, [], [])
    # As CuPy compiles.
    nvrtc.compileProgram(program, [f"--gpu-architecture={architecture}", "-ftz=true"])
    # CuPy takes the last byte for the end of a string.
    Path("kernels.cubin").write_bytes(nvrtc.getCUBIN(program) + b"\0")
    tool = next(path for path in files("nvidia-cuda-nvdisasm") if path.name == "nvdisasm").locate()
    listing = subprocess.check_output(
        [tool, "-c", "kernels.cubin"], text=True, stderr=subprocess.PIPE
    )
    return dict(re.findall(r"\n\.text\.(\w+):(.*?)(?=\n//-|\Z)", listing, re.DOTALL))


def inner_loop(code: str) -> Counter[str]:
    """The instructions of the loop with the most loads."""
    loops = [
        code[start : jump.end()]
        for jump in re.finditer(r"BRA `\((\.L_x_\d+)\)", code)
        if 0 <= (start := code.find(f"{jump[1]}:")) < jump.start()
    ]
    body = max(loops, key=lambda loop: loop.count("LDG"))
    return Counter(re.findall(r"/\*\w{4}\*/\s+(?:@\S+ )?([A-Z0-9]+)", body))


def counts(projector: str, slices: int, options: dict) -> np.ndarray:
    """Launches, waits and copies of small tables to the device, in a step."""
    problems = [blob_problem(24, 24, 0.05, seed)[0] for seed in range(slices)]
    backend, found = open_backend("cuda", projector), []
    for steps in (1, 4, 12):
        emulation.forget()
        settings = {"back": "filtered", "stop": "none", "max_iter": steps} | options
        solve_batch(problems, blob_problem(24, 24)[1], backend, slices, **settings)
        found.append([len(emulation.LAUNCHES), len(emulation.TO_HOST), len(emulation.TO_DEVICE)])
    return np.subtract(found[2], found[1]) / 8


def run() -> None:
    rows = []
    for architecture in ARCHITECTURES:
        code = disassembled(_SOURCE, architecture)
        every = [text for s in emulation.SOURCES for text in disassembled(s, architecture).values()]
        spills = sum(len(re.findall(r"\b(?:STL|LDL)\b", text)) for text in every)
        cells = [f"{inner_loop(code[name]).total() / LANES:.1f}" for name in KERNELS.values()]
        rows.append([architecture, *cells, f"{spills} in {len(every)} kernels"])
    title = "Instructions a pixel-view and slice, direct parallel beam (target: 8)"
    table(title, ["", *KERNELS, "Spills"], rows)

    batches = [(projector, slices) for projector in ("native", "fourier") for slices in (1, 32)]
    with mock.patch.dict(sys.modules, emulation.modules()):
        rows = [
            [name, *("{:.0f} / {:.1f} / {:.0f}".format(*counts(*b, options)) for b in batches)]
            for name, options in SOLVES.items()
        ]
    header = ["", *(f"{projector}, {slices}" for projector, slices in batches)]
    table(
        "Launches / waits / small uploads a step, by pair and slices (target: 60 / 6)", header, rows
    )
