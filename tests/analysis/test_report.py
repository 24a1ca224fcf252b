import re
from pathlib import Path

import numpy as np
import pytest
import zarr

import slicerecon
from slicerecon._store.places import read_attributes
from slicerecon._store.results import Layout, create_result
from tests.analysis.browser import seen_by

pytestmark = pytest.mark.slow

# Drives the report as a reader would, from a page beside it, and copies out what it then shows.
DRIVER = """<iframe src="report.html"></iframe><pre id="seen"></pre><script>
document.querySelector("iframe").onload = ({target}) => {
  const page = target.contentDocument, slider = page.getElementById("slider");
  const first = page.getElementById("number").textContent;
  slider.value = %d;
  slider.dispatchEvent(new Event("input"));
  const loading = [...page.images].filter((image) => !image.complete);
  Promise.all(loading.map((image) => new Promise((done) => image.onload = done))).then(() => {
    document.getElementById("seen").textContent = [
      "first: " + first, "title: " + page.title, "scripts: " + page.scripts.length,
      "images: " + [...page.querySelectorAll("#images img")].filter((i) => i.naturalWidth).length,
      "curves: " + page.querySelectorAll("#curves polyline").length,
      "fetched: " + target.contentWindow.performance.getEntriesByType("resource").length,
      page.body.innerText].join("\\n");
  });
};
</script>"""


def seen_in_browser(position):
    return seen_by(DRIVER % position)


def test_a_comparisons_report_in_a_browser(compared, cli):
    cli("report", compared, "-o", "report.html")
    seen = seen_in_browser(4)
    rre = float(
        slicerecon.open_result(compared)["rre"].sel(
            method="ab-gkb", param="gcv", stop="rns", slice=4
        )
    )
    assert "images: 19\ncurves: 48\nfetched: 0\n" in seen and "\nSlice 4\n" in seen
    assert re.search(rf"AB-GKB, param gcv, stop rns\t.*\t{rre:.4g}\t", seen)
    assert "slicerecon compare" in seen and "--param gcv,auto" in seen


def test_failures_come_first_and_text_stays_text(scan, cli, refused):
    name = "<img src=x onerror=\"document.title='taken'\">&amp;.zarr"
    message = "</script><script>document.title='taken'</script>"
    zarr.open_array(f"{scan}/sinogram", mode="r+")[4] = np.nan
    cli("submit", scan.rename(name), "-o", "r.zarr", status=1)
    zarr.open_array("r.zarr/message", mode="r+")[4:5] = [message]
    cli("report", "r.zarr", "-o", "report.html")
    assert "--overwrite" in refused("report", "r.zarr", "-o", "report.html")
    seen = seen_in_browser(4)
    assert seen.startswith(f"first: Slice 4\ntitle: slicerecon: {name}\nscripts: 2\n")
    assert (
        seen.count(message) == 2
        and seen.index(message) < seen.index("Summary")
        and "no image" in seen
    )


def test_two_thousand_slices_stay_under_20_mb(scan, cli):
    cli("submit", scan, "-o", "small.zarr")
    layout = Layout(np.arange(2000), np.zeros(2000), (128, 128), 1.0, 150, 500, True)
    create_result("r.zarr", layout, read_attributes("small.zarr"), {}, True)
    random, group = np.random.default_rng(0), zarr.open_group("r.zarr")
    for name in ("reconstruction", "truth"):
        # Thick chunks only make this test quicker.
        layout = {"chunks": (250, 128, 128), "dimension_names": ("slice", "y", "x")}
        group.create_array(name, shape=(2000, 128, 128), dtype="f", overwrite=True, **layout)
    # Noise, which neither JPEG nor rounding can shrink.
    for name in (
        "reconstruction",
        "truth",
        "rre",
        "rre_history",
        "residual_history",
        "regularization_history",
    ):
        group[name][:] = random.random(group[name].shape, "f")
    group["status"][:], group["iterations"][:] = 4, 150
    cli("report", "r.zarr", "-o", "report.html")
    assert Path("report.html").stat().st_size < 20e6
    assert "\nSlice 1999\n" in seen_in_browser(1999)


def test_the_report_lies_beside_its_result_by_default(scan, cli, refused):
    cli("submit", scan, "-o", "runs/a.v2.recon.zarr", "--method", "fbp")
    assert cli("report", "runs/a.v2.recon.zarr/").out == "Report: runs/a.v2.report.html\n"
    assert "scan.zarr" in Path("runs/a.v2.report.html").read_text(encoding="utf-8")
    assert "--overwrite" in refused("report", "runs/a.v2.recon.zarr")
