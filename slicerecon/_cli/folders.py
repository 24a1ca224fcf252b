"""The commands' forms for many inputs, and for a folder of their outputs."""

import json
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from .._common.listener import WARNING
from .._common.text import counted, duration_text, printable
from .._console import Console
from .._errors import SliceReconError
from .._settings import ClusterSettings, ExportSettings
from .._store import folders
from .._store.output_status import (
    OutputStatus,
    overall_state,
    read_output_status,
    read_output_statuses,
    tally,
)
from .._store.places import as_place, children, shown
from .._store.series import step_places
from .printing import Options, complain, exit_status, how_to_follow, say

if TYPE_CHECKING:
    from .._jobs.job import Submission


def run_many(
    inputs: Sequence[str], output: str | None, overwrite: bool, options: Options, command: str
) -> int:
    """Submit or import many inputs, and print a line for each."""
    from .._jobs.many_inputs import make_requests
    from .._jobs.start import submit_many

    began, statuses = time.monotonic(), dict[str, OutputStatus]()

    def at_end(scan: "Submission") -> None:
        statuses[scan.request.place] = status = read_output_status(scan.request.place)
        if scan.errors:
            complain(f"Error: {scan.name}: {scan.error}")
        else:
            console.note("Ended", f"{scan.name}: {status.state}")

    with Console() as console:
        requests = make_requests(inputs, output, overwrite, options, command, console)
        scans = submit_many(requests, console, None, at_end)
        console.end_stage()
        holders = dict.fromkeys(shown(r.place.rpartition("/")[0]) for r in requests)
        where = f"{'Scans' if command == 'import' else 'Results'}: {', '.join(holders)}"
        found = [statuses[r.place] for r in requests if r.place in statuses]
        if requests[0].cluster.detach:
            say(where, *map(how_to_follow, holders))
            return exit_status(any(scan.errors for scan in scans), False, ())
        # A store that is whole may have refused this command.
        found = [
            _refused(status, scan.error) if scan.errors else status
            for scan, status in zip(scans, found, strict=True)
        ]
        lines = lines_of(found, "scan", [scan.name for scan in scans])
        say(*lines, f"{where} ({duration_text(time.monotonic() - began)})")
    has_failed = any(status.state != "complete" for status in found)
    return exit_status(has_failed, requests[0].warning.strict, _warnings(found))


def _refused(status: OutputStatus, error: str) -> OutputStatus:
    kept = "its earlier result is whole, and stays, but " if status.state == "complete" else ""
    return replace(status, state="failed", error=kept + error)


def run_watch(given: str | list[str], output: str | None, overwrite: bool, options: Options) -> int:
    """Reconstruct scans as they arrive. Only under `--detach` does this return."""
    from .._jobs.watching import watch
    from .._report.overview import keep_current

    patterns = [given] if isinstance(given, str) else given
    with Console(is_endless=True) as console:
        watch(patterns, output, overwrite, options, console, None, keep_current)
    return 0


def run_status(place: str, options: Options) -> int:
    """Print the status of each output in a folder, or of each step of a series."""
    noun = "step" if step_places(place) else "scan"
    with Console() as console:
        while options["watch"]:
            began, statuses = time.monotonic(), read_output_statuses(place)
            if overall_state(statuses) != "running":
                break
            done = sum(s.done / s.total if s.total else s.state == "failed" for s in statuses)
            console.progress(f"{noun.capitalize()}s", done, len(statuses))
            # A slow store is read for no more than a tenth of the time.
            time.sleep(max(0.5, 10 * (time.monotonic() - began)))
    statuses = read_output_statuses(place, checks=True)
    state, warnings = overall_state(statuses), _warnings(statuses)
    if options["json"]:
        scans = [status.as_json() for status in statuses]
        names = ("total", "done", "pending", "failed", "damaged")
        totals = {name: sum(scan[name] for scan in scans) for name in names}
        print(json.dumps({"state": state, **totals, "warnings": warnings, f"{noun}s": scans}))
    else:
        say(*lines_of(statuses, noun))
    bad = ("failed", "damaged", *(["stopped"] if options["watch"] else []))
    has_failed = any(status.state in bad or status.failed for status in statuses)
    return exit_status(has_failed, options.get("strict", False), warnings)


def run_export(
    place: str, output: str, overwrite: bool, settings: ExportSettings, workers: ClusterSettings
) -> int:
    """Export every result in a folder."""
    from .._clusters.cluster import Cluster
    from .._jobs.exporting import export_many

    stores = [s for s in folders.outputs_in(as_place(place)) if "sinogram" not in children(s)]
    names = Counter(map(folders.name_of, stores))
    results = {
        name if names[name := folders.name_of(store)] == 1 else store.rpartition("/")[2]: store
        for store in stores
    }
    if not results:
        raise SliceReconError(f"{place} holds scans, not results; `slicerecon submit` makes those")
    with Console() as console, Cluster(workers, None, console) as cluster:
        grey, places, failures = export_many(results, output, overwrite, settings, cluster, console)
    complain(*(f"Error: {failure}" for failure in failures))
    where = f", to {shown(places[0].rpartition('/')[0])}" if places else ""
    done = f"Exported: {len(places):,} of {counted(len(results), 'result')}{where}"
    say(*([f"Range: {grey}"] if grey else []), done)
    return int(bool(failures))


def summary(series: OutputStatus) -> list[str]:
    """Return a series' closing lines: the steps that have gone wrong, and a count of all."""
    steps = read_output_statuses(series.place)
    lines = lines_of(steps, "step")
    return [
        *(line for line, s in zip(lines, steps, strict=False) if s.state != "complete"),
        lines[-1],
    ]


def lines_of(statuses: Sequence[OutputStatus], noun: str, names: Sequence[str] = ()) -> list[str]:
    """Return a line for each output, in columns, and a last line that counts them.

    Outputs in several folders need `names`, since their own may be alike.
    """
    rows = [
        [
            printable(name),
            s.state,
            (f"{s.done:,}/{s.total:,} slices" if s.total else "")
            + (f" in {counted(s.steps, 'step')}" if s.steps else ""),
            (f"center {s.center_text}" if s.center else ""),
            duration_text(s.seconds) if s.seconds else "",
        ]
        for s, name in zip(statuses, names or [s.name for s in statuses], strict=True)
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join([*map(str.ljust, row, widths), _remark(status)]).rstrip()
        for row, status in zip(rows, statuses, strict=True)
    ]
    is_stopped = any(status.state == "stopped" for status in statuses)
    ending = "; the same command resumes" if is_stopped else ""
    return [*lines, f"{counted(len(statuses), noun)}: {tally(statuses)}{ending}"]


def _remark(status: OutputStatus) -> str:
    remarks = [status.error]
    if status.failed:
        remarks.append(f"{counted(status.failed, 'slice')} failed")
    if status.damaged:
        remarks.append(f"{counted(status.damaged, 'slice')} damaged")
    if warnings := status.warnings:
        remarks.append(f"{WARNING}: {warnings[0]}")
        if len(warnings) > 1:
            remarks.append(f"and {counted(len(warnings) - 1, 'more warning')}")
    return " ".join("; ".join(filter(None, remarks)).split())


def _warnings(statuses: Sequence[OutputStatus]) -> list[str]:
    return [f"{status.name}: {text}" for status in statuses for text in status.warnings]
