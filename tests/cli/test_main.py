import os
import pty
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest

import slicerecon
from slicerecon._cli.commands import _headline
from slicerecon._common.text import printable
from slicerecon._store.progress import Progress
from tests.helpers import images, sinograms

COMMANDS = [
    "demo",
    "preview",
    "submit",
    "import",
    "simulate",
    "status",
    "compare",
    "report",
    "export",
    "doctor",
]


def test_help_imports_nothing_heavy():
    code = f"""
import contextlib, sys
from slicerecon._cli.main import main
for command in {COMMANDS}:
    with contextlib.suppress(SystemExit):
        main([command, "--help"])
assert not {{"numpy", "dask", "rich"}} & set(sys.modules)
"""
    out = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout
    assert all(f"usage: slicerecon {command}" in out for command in COMMANDS)


def test_every_public_name_exists():
    assert all(getattr(slicerecon, name) is not None for name in slicerecon.__all__)


@pytest.mark.slow
def test_the_demo_ends_with_a_picture_and_a_report(cli):
    assert cli("demo", "-o", "d").out.splitlines()[-1] == "Report: d/report.html"
    assert matplotlib.image.imread("d/phantom.png").std() > 0.1
    assert slicerecon.open_result("d/phantom.recon.zarr")["rre"].max() < 0.1


@pytest.mark.slow
def test_doctor(cli):
    out = cli("doctor").out
    assert all(
        text in out for text in ("fourier: self-check passed", "ms a slice", "numba", "would use")
    )


@pytest.mark.slow
def test_a_terminal_gets_a_progress_bar(scan):
    reader, terminal = pty.openpty()
    command = [sys.executable, "-m", "slicerecon", "submit", scan]
    subprocess.run(command, stderr=terminal, env=os.environ | {"TERM": "xterm"}, check=True)
    os.close(terminal)
    shown = b""
    with pytest.raises(OSError), os.fdopen(reader, "rb", 0) as stream:
        while True:
            shown += stream.read(4096)
    assert "━".encode() in shown and b"6/6 slices" in shown


def test_names_cannot_steer_the_terminal(refused):
    assert "\x1b" not in refused("submit", "a\x1b[2Jb.h5") and printable("Größe 1") == "Größe 1"


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("reconstruct a.h5", "no command reconstruct; did you mean submit?"),
        ("a.h5", "no command a.h5; did you mean submit?"),
        ("veiw", "`slicerecon --help` lists the commands"),
        ("exprot a.h5", "did you mean export?"),
        ("preview a.h5 b.h5", "takes one input"),
        ("export b.recon.zarr -o a.tif", "after the result, with no flag"),
        ("export a.h5 a.tif", "a.h5 is a file, but a result is a Zarr store; `slicerecon submit`"),
        ("status b.h5", "did you mean b.recon.zarr?"),
        ("report b.h5", "did you mean b.recon.zarr?"),
        ("report b.recon.zarr -o b.pdf", "a report is an HTML page"),
        ("preview a.h5 -o a.PNG", "a preview is an HTML page"),
        ("submit a.h5 --energy 20keV", "without its unit"),
    ],
)
def test_an_ordinary_mistake_gets_its_remedy(line, advice, refused):
    Path("a.h5").touch()
    Path("b.h5").touch()
    Path("b.recon.zarr").mkdir()
    Path("b.recon.zarr/zarr.json").touch()
    assert advice in refused(*line.split())


FIRST_RUN = """
import numpy, slicerecon
from slicerecon._projectors.joseph.cpu import CpuPair, Operator, kernels
pair = CpuPair(slicerecon.ParallelGeometry(angles_rad=[0], bins=4))
assert pair(Operator.BACK, [numpy.arange(4)])[0].tolist() == [0, 1, 2, 3] * 4
print(kernels.pixel_driven.stats.cache_path, sum(kernels.pixel_driven.stats.cache_hits.values()))
"""


@pytest.mark.slow
def test_a_read_only_install_with_processes_that_compile_at_once(tmp_path):
    # A file in the place of each cache folder stops even root from writing there.
    shutil.copytree(
        Path(slicerecon.__file__).parent,
        "site/slicerecon",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    for blocked in ("site/slicerecon/_projectors/joseph/__pycache__", "home"):
        Path(blocked).touch()
    Path("tmp").mkdir()
    places = {"PYTHONPATH": "site", "HOME": "home", "XDG_CACHE_HOME": "home", "TMPDIR": "tmp"}
    environment = os.environ | {name: str(tmp_path / part) for name, part in places.items()}
    environment.pop("NUMBA_CACHE_DIR", None)

    def start():
        return subprocess.Popen(
            [sys.executable, "-c", FIRST_RUN], env=environment, stdout=subprocess.PIPE, text=True
        )

    for process in [start() for _ in range(3)]:
        assert (
            process.communicate()[0].startswith(str(tmp_path / "tmp")) and process.returncode == 0
        )
    assert start().communicate()[0].endswith(" 1\n")


@pytest.mark.parametrize(
    ("stage", "said"),
    [
        ("Reading", "the input read"),
        ("Filtering", "the cone's rows filtered"),
        ("Backprojecting", "the cone backprojected"),
    ],
)
def test_the_headline_names_an_early_stage(stage, said):
    progress = Progress({"pending": 8, "failed": 0}, True, None, early_stage=(stage, 3, 12))
    assert _headline(progress) == f"Running: 0 of 8 slices done, 25% of {said}"


def test_a_sound_scan_prints_nothing_that_reads_as_a_fault(cli):
    counts = np.random.default_rng(0).poisson(5000 * np.exp(-sinograms(1)[0][0]))
    np.save("raw.npy", counts.astype("u2"))
    ran = cli("submit", "raw.npy", "--angles", "0:180", "--center", 19.5, "--signal", "counts")
    assert "Method: hybrid BA-GKB, with automatic regularisation\n" in ran.err
    assert "1 slice: 1 solved down to the noise (discrepancy)\n" in ran.out
    stored = slicerecon.open_result("raw.recon.zarr").attrs["algorithm"]
    assert "weights starved, metal bridged" in stored and "truncation widened" in stored


@pytest.mark.parametrize("command", ["import", "submit"])
def test_a_stored_scan_is_tuned_as_its_raw_file(cli, command):
    # Two equal slices, with a pattern of the detector's that only raw views are rid of.
    random = np.random.default_rng(0)
    gains = np.exp(
        random.normal(0, 0.005, (2, 1, 40)) + [[[0]], [[0.05]]] * np.cos(np.arange(40) / 4)
    )
    np.save("raw.npy", random.poisson(5000 * gains * np.exp(-sinograms(1)[0])).astype("u2"))
    flags = ("--angles", "0:180", "--center", 19.5, "--axes", "slice,angle,detector")
    fbp = ("--method", "fbp", "--filter", "auto")
    cli("submit", "raw.npy", *flags, *fbp, "-o", "a.zarr", "--keep-scan")
    if command == "import":
        cli("import", "raw.npy", *flags, "-o", "s.zarr")
    stored = "s.zarr" if command == "import" else "a.zarr/scan"
    cli("submit", stored, *fbp, "-o", "b.zarr")
    for place in ("a.zarr", "b.zarr"):
        assert "tuning volume" in slicerecon.open_result(place).attrs["algorithm"]
    np.testing.assert_allclose(images("b.zarr"), images("a.zarr"), atol=1e-6)
