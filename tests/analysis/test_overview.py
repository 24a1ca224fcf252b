import json
import shutil
from dataclasses import replace
from functools import cache
from pathlib import Path

import pytest

import slicerecon
from slicerecon._report import overview
from slicerecon._store import folders, output_status, places
from tests.analysis.browser import seen_by
from tests.shifts import write_scan

pytestmark = pytest.mark.slow

DRIVER = """<iframe src="out.report.html" width="1280" height="900"></iframe><pre id="seen"></pre>
<script>onload = () => {
  const page = frames[0].document, text = (part, kind) => part.querySelector(kind)?.textContent;
  const scans = [...page.querySelectorAll("section")].map(part => ({
    name: text(part, "h2"), center: text(part, ".center"), time: text(part, ".time"),
    warning: text(part, "p.Warning"),
    drawn: [...part.querySelectorAll("img")].filter(i => i.naturalWidth && i.width > 100).length,
  }));
  const last = [...page.querySelectorAll("nav a")].pop();
  seen.textContent = JSON.stringify({
    scans, headline: text(page, "#headline"), markup: page.querySelectorAll("b, script").length,
    last: text(page.querySelector(last.hash), "h2"),
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  });
}</script>"""


def test_two_hundred_scans_are_on_one_page_with_the_doubtful_first(cli, monkeypatch):
    slicerecon.reconstruct(write_scan("a.h5", slices=3, center=21), method="fbp", quiet=True)
    shutil.copytree("a.recon.zarr", "out/z<b>.recon.zarr")
    about = places.read_attributes("a.recon.zarr") | {"warnings": ["it <script>moved"]}
    places.write_attributes("out/z<b>.recon.zarr", about)
    folders.write_note("out/zz.recon.zarr", {"input": "zz.h5", "error": "it is cut short"})
    for number in range(198):
        Path(f"out/scan{number}.recon.zarr").symlink_to("../a.recon.zarr")
    # The links are one store, which is read once.
    read, draw = cache(output_status._of_a_store), cache(overview._pictures)
    monkeypatch.setattr(
        output_status, "_of_a_store", lambda p, *a: replace(read(places.as_place(p), *a), place=p)
    )
    monkeypatch.setattr(
        overview, "_pictures", lambda s, *a: draw(replace(s, place=places.as_place(s.place)), *a)
    )
    assert cli("report", "out").out == "Report: out.report.html\n"
    seen = json.loads(seen_by(DRIVER))
    failed, warned, *sound = seen["scans"]
    assert (failed["name"], failed["warning"]) == ("zz", "Error: it is cut short")
    assert (warned["name"], warned["warning"]) == ("z<b>", "Warning: it <script>moved")
    assert [scan["name"] for scan in sound] == [f"scan{number}" for number in range(198)]
    assert all(scan["drawn"] == 3 and " s " in scan["time"] for scan in (warned, *sound))
    assert abs(float(sound[0]["center"]) - 21) < 0.1
    assert seen["headline"].startswith("200 scans: 199 complete, 1 failed; 1 with a warning")
    assert (seen["markup"], seen["overflow"], seen["last"]) == (0, 0, "scan197")
    assert len(cli("status", "out", "--strict", status=1).out.splitlines()) == 201
