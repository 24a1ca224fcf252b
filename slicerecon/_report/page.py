"""The report's content, kept within a fixed size however large the result is."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from .._analysis.diagnostics import Diagnostics, read_diagnostics
from .._analysis.findings import find
from .._analysis.ranking import rank
from .._analysis.runs import Run, runs_of
from .._analysis.summary import medians
from .._common.listener import Journal, Listener
from .._common.names import for_a_shell
from .._common.text import spans_text
from .._export.files import warning_of_blanks
from .._io.stack import reading
from .._solvers.problem import Status
from .._store.datasets import open_result
from .._store.new_files import writing
from .._store.protection import PAGE, inputs_of
from .._store.scans import read_recipe
from ..plot import across_slices
from ..plot._pictures import grey_window
from ..plot._style import styles
from .cuts import Cut, Lines, draw_cuts, lines_of
from .shifts import shifts_chart
from .templates import jpeg, png, render, resource

# At most this many images, each with its curves, which together take this many bytes.
_MOST_IMAGES = 4200
_IMAGE_BYTES = 8_000_000
# With the cuts' bytes and the points of all curves, that keeps the page under 20 MB.
_CUT_BYTES = 1_500_000
_CURVE_POINTS = 220_000
# In pixels, of a slice that stands beside those of the other runs.
_LARGEST_SIDE = 512
# Findings, links to slices in each, and characters of each: more than anyone reads.
_MOST_FINDINGS, _MOST_LINKS, _LONGEST_TEXT = 100, 30, 300
_DASHES = ("", "6 3", "2 3", "7 3 2 3", "7 2 2 2 2 2", "11 4")


def write_report(place: str, path: Path, overwrite: bool, listener: Listener) -> None:
    """Write the page for one result or comparison."""
    result, journal = open_result(place), Journal(listener)
    with (
        writing(path, PAGE, inputs_of(result.attrs, place), overwrite) as file,
        warning_of_blanks(result, journal, "not shown") as damage,
        reading("the result"),
    ):
        shifts = shifts_chart(read_recipe(place))
        file.write(_render(result, read_diagnostics(place), damage, listener, shifts))


def _render(
    result: xr.Dataset,
    diagnostics: dict[str, Diagnostics],
    damage: list[str],
    listener: Listener,
    shifts: str,
) -> bytes:
    runs = runs_of(result)
    findings = [(label, finding) for label, found in diagnostics.items() for finding in find(found)]
    findings.sort(key=lambda entry: (entry[1].kind != "Failed", entry[1].kind != "Outliers"))
    labels = result["slice"].values.tolist()
    flagged = [number for _, finding in findings for number in finding.slices]
    rows = _rows_to_show(labels, flagged, _MOST_IMAGES // (len(runs) + ("truth" in result)))
    shown = {labels[row] for row in rows}
    of_runs = [diagnostics[run.label] for run in runs]
    slices, lines, window = _slices(result, runs, of_runs, rows, listener)
    legend = [
        {"label": run.label, "colour": style["color"], "dash": _DASHES[run.variant % len(_DASHES)]}
        for run, style in zip(runs, styles(runs), strict=True)
    ]
    errors = [name for name in ("rre", "validation_error") if name in result]
    return render(
        "report.html",
        name=result.attrs.get("input", "result"),
        command=for_a_shell(result.attrs.get("command", "")),
        warnings=[*damage, *result.attrs["warnings"]],
        settings={
            n: value
            for n, value in result.attrs.items()
            if n not in ("command", "warnings", "input_files")
        },
        table=medians(diagnostics),
        ranking=rank(diagnostics) if len(runs) > 1 else None,
        findings=[
            {
                "kind": finding.kind,
                "run": label if len(runs) > 1 else "",
                "text": finding.text[:_LONGEST_TEXT],
                "links": [number for number in finding.slices if number in shown][:_MOST_LINKS],
                "count": len(finding.slices),
                "spans": spans_text(finding.slices),
            }
            for label, finding in findings[:_MOST_FINDINGS]
        ],
        more_findings=max(0, len(findings) - _MOST_FINDINGS),
        total=len(labels),
        cuts=_cuts(result, runs, of_runs, lines, window),
        window=f"{window[0]:.3g} to {window[1]:.3g}",
        unit=result["reconstruction"].attrs.get("long_name", ""),
        shifts=shifts,
        charts=[_chart(result, name) for name in (*(errors or ["residual_norm"]), "iterations")],
        data={"runs": legend, "slices": slices, "first": flagged[0] if flagged else None},
        script=resource("report.js"),
    )


def _rows_to_show(labels: list[int], flagged: list[int], most: int) -> list[int]:
    """Choose all rows or, if they are too many, the flagged ones and an even spread."""
    most = max(most, 2)
    if len(labels) <= most:
        return list(range(len(labels)))
    row_of = {label: row for row, label in enumerate(labels)}
    first = [row_of[number] for number in dict.fromkeys(flagged)][: most // 2]
    return sorted(
        {*first, *np.linspace(0, len(labels) - 1, most - len(first)).astype(int).tolist()}
    )


def _slices(
    result: xr.Dataset,
    runs: list[Run],
    diagnostics: list[Diagnostics],
    rows: list[int],
    listener: Listener,
) -> tuple[list[dict[str, Any]], Sequence[Lines], tuple[float, float]]:
    """Return the slices' pictures and curves, each volume's lines for the cuts, and the window.

    A chunk is a whole slice, so one pass serves both the slices and the cuts.
    """
    volumes = [run.data["reconstruction"] for run in runs]
    volumes += [result["truth"]] if "truth" in result else []
    reference = volumes[-1 if "truth" in result else 0]
    # About a dozen slices, thinned, set the greys of all.
    window = grey_window(list(reference[rows[:: len(rows) // 12 + 1]].values[:, ::2, ::2]))
    allowance = _IMAGE_BYTES // (len(rows) * len(volumes))
    points = min(200, _CURVE_POINTS // (len(rows) * len(runs)))
    names = [name for name in ("rre", "residual", "regularization") if f"{name}_history" in result]
    # Slices are read about 64 MiB at a time.
    step, slices = int(np.clip(2**26 // (reference[0].nbytes * len(volumes)), 1, 256)), []
    lines: list[dict[int, list[np.ndarray]]] = [{} for _ in volumes]
    for start in range(0, len(rows), step):
        part = rows[start : start + step]
        images = [volume[part].compute(scheduler="synchronous").values for volume in volumes]
        curves = [
            {name: run.data[f"{name}_history"][part].values for name in names} for run in runs
        ]
        for place, row in enumerate(part):
            pictures = [_picture(volume[place], window, allowance) for volume in images]
            for found, volume in zip(lines, images, strict=True):
                found[row] = lines_of(volume[place])
            entries = [
                _table_row(run, row) | _curves({n: c[place] for n, c in found.items()}, points)
                for run, found in zip(diagnostics, curves, strict=True)
            ]
            slices.append(
                {"number": int(result["slice"][row]), "images": pictures, "runs": entries}
            )
        listener.progress("Drawing", len(slices), len(rows))
    return slices, lines, window


def _cuts(
    result: xr.Dataset,
    runs: list[Run],
    diagnostics: list[Diagnostics],
    lines: Sequence[Lines],
    window: tuple[float, float],
) -> list[Cut]:
    labels, allowance = result["slice"].values.tolist(), _CUT_BYTES // (2 * len(lines))
    extent = np.multiply(runs[0].data["reconstruction"].shape, result.attrs.get("voxel_size", 1))
    statuses = [np.asarray(found["status"]) for found in diagnostics]
    # The truth, if there is one, comes last. It is stored as the first run solves its slices.
    volumes = zip(
        [*(r.label for r in runs), "truth"], lines, [*statuses, statuses[0]], strict=False
    )
    return [
        cut
        for name, found, status in volumes
        for cut in draw_cuts(name, found, labels, status, extent.tolist(), window, allowance)
    ]


def _table_row(diagnostics: Diagnostics, row: int) -> dict[str, Any]:
    def value(name: str) -> Any:
        return diagnostics[name][row]

    names = [
        "iterations",
        "regularization",
        "residual_norm",
        "noise_norm",
        "rre",
        "psnr",
        "ssim",
        "validation_error",
    ]
    found: dict[str, Any] = {name: _rounded(value(name)) for name in names if name in diagnostics}
    return found | {"status": str(Status(value("status"))), "message": str(value("message"))[:120]}


def _curves(histories: dict[str, np.ndarray], points: int) -> dict[str, Any]:
    """Thin a slice's histories to `points` steps, closest at the start, where they change most."""
    count = int(np.isfinite(histories["residual"]).sum())
    steps = np.arange(count)
    if count > points:
        steps = np.unique(np.rint(np.geomspace(1, count, points)).astype(int)) - 1
    curves = {
        name: [_rounded(value) for value in values[steps]] for name, values in histories.items()
    }
    return {"steps": (steps + 1).tolist(), "curves": curves}


def _rounded(value: Any) -> float | None:
    return float(f"{value:.4g}") if np.isfinite(value) else None


def _picture(image: np.ndarray, window: tuple[float, float], allowance: int) -> str | None:
    return jpeg(image, window, _LARGEST_SIDE, allowance) if np.isfinite(image).all() else None


def _chart(result: xr.Dataset, name: str) -> dict[str, str]:
    figure = Figure(figsize=(7.5, 4), layout="constrained")
    ax = across_slices(result, name, figure.subplots())
    return {"title": ax.get_ylabel(), "png": png(figure)}
