import base64
import html
import io
import re
import shlex
import types
from pathlib import Path

import h5py
import numba
import numpy as np
import pytest
from PIL import Image

import slicerecon
from benchmarks import kills
from slicerecon._common.listener import Listener
from slicerecon._jobs import trial
from slicerecon._jobs.request import make_request
from slicerecon._projectors import jit
from tests.analysis.browser import seen_by
from tests.helpers import images, relative

DRIVER = """<iframe src="page.html"></iframe><pre id="seen"></pre><script>
document.querySelector("iframe").onload = ({target}) => {
  const page = target.contentDocument, count = (id) =>
    [...page.querySelectorAll(`#${id} img`)].filter((image) => image.naturalWidth).length;
  document.getElementById("seen").textContent = [
    page.title,
    page.scripts.length + target.contentWindow.performance.getEntriesByType("resource").length,
    ["slices", "sweep", "frames", "sinograms"].map(count), page.getElementById("command").innerText,
    page.body.innerText].join("\\n");
};
</script>"""


@pytest.mark.slow
def test_the_page_in_a_browser_and_its_command(cli):
    kills.write_input(10)
    name = "<img src=x onerror=\"document.title='taken'\">&amp;$(id).h5"
    Path("raw.h5").rename(name)
    cli("preview", name, "-o", "page.html", "--rings", "--method", "ba-gmres")
    assert len(list(Path().iterdir())) == 2
    title, outside, counts, command, *text = seen_by(DRIVER).split("\n")
    assert (title, outside, counts) == (f"slicerecon preview: {name}", "0", "3,9,2,2")
    assert {"Time", "Memory", "Disk", "Center", "Rings"} <= {line.split("\t")[0] for line in text}
    cli(*shlex.split(command)[1:])
    result = slicerecon.open_result(name.replace(".h5", ".recon.zarr"))
    assert result.attrs["method"] == "ba-gmres" and result.attrs["rings"]
    shown = re.search(r'Middle[^>]*base64,([^"]*)', Path("page.html").read_text())[1]
    picture = np.ravel(Image.open(io.BytesIO(base64.b64decode(html.unescape(shown)))))
    assert np.corrcoef(picture, result["reconstruction"][5].values.ravel())[0, 1] > 0.99


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"bin": 2, "crop": "4:", "roll": 1.5, "phase": 0.4}])
def test_it_shows_what_the_job_makes(options):
    kills.write_input(30)
    slicerecon.reconstruct("raw.h5", "r.zarr", slices="3:12", **options)
    request = make_request("raw.h5", "other.zarr", False, options | {"slices": "3:12"})
    for shown, solved in trial.try_job(request, Listener()).slices:
        assert relative(solved.image, images("r.zarr")[shown.row - 3]) < 1e-4


@pytest.mark.slow
def test_it_reads_little_of_a_large_file(monkeypatch):
    monkeypatch.setattr("slicerecon._io.stack.SLAB_BYTES", 2**18)
    monkeypatch.setattr("slicerecon._calibrate.fingerprints._ALL_BYTES", 2**18)
    kills.write_input(400)
    sizes, read = [], h5py.Dataset.__getitem__
    monkeypatch.setattr(
        h5py.Dataset,
        "__getitem__",
        lambda *a: sizes.append(read(*a).size * (a[0].name == "/exchange/data")) or read(*a),
    )
    slicerecon.preview("raw.h5", axes="angle,slice,detector")
    assert 0 < sum(sizes) < 0.2 * 120 * 400 * 96


def test_a_slow_method_gives_way_to_fbp(monkeypatch):
    monkeypatch.setattr(trial, "_SECONDS", 0)
    page = slicerecon.preview(slicerecon.phantom(32, 5), stop="none")
    assert page.html.count("FBP, to save time</figcaption>") == 3 and "more than" in page.html
    assert html.unescape(re.search(r'srcdoc="([^"]*)"', page._repr_html_())[1]) == page.html


def test_only_an_earlier_preview_is_replaced_unasked(scan, cli, refused):
    for _ in range(2):
        assert "scan.preview.html" in cli("preview", scan).out
    Path("mine.html").write_text("mine")
    assert "--overwrite" in refused("preview", scan, "-o", "mine.html")


def test_the_forecast_leaves_out_the_time_of_compiling(monkeypatch):
    solve, now = trial.Solver.solve, [0.0]

    def slow_to_compile(self, orders):
        with numba.core.compiler_lock.global_compiler_lock:
            now[0] += 100
        now[0] += 1
        return solve(self, orders)

    monkeypatch.setattr(jit, "time", types.SimpleNamespace(perf_counter=lambda: now[0]))
    monkeypatch.setattr(numba.core.event, "timer", lambda: now[0])
    monkeypatch.setattr(trial.Solver, "solve", slow_to_compile)
    request = make_request(slicerecon.phantom(32, 5), "r.zarr", False, {})
    assert [solved.seconds for _, solved in trial.try_job(request, Listener()).slices] == [1, 1, 1]
