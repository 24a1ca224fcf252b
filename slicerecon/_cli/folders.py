"""The commands' forms for many inputs, and for a folder of their outputs."""

import json
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from .._console import Console
from .._listener import WARNING
from .._settings import ClusterSettings, ExportSettings
from .._store import folders
from .._store.places import as_place, shown
from .._store.series import step_places
from .._store.standing import Standing, overall_state, read_standing, read_standings, tally
from .._text import counted, duration_text, printable
from .printing import Options, complain, exit_status, how_to_follow, say

if TYPE_CHECKING:
    from .._jobs.many import Scan


def run_many(
    inputs: Sequence[str], output: str | None, overwrite: bool, options: Options, command: str
) -> int:
    from .._jobs.many import submit_many
    from .._jobs.many_inputs import make_requests

    began, standings = time.monotonic(), dict[str, Standing]()

    def at_end(scan: "Scan") -> None:
        standings[scan.request.place] = standing = read_standing(scan.request.place)
        if scan.errors:
            complain(f"Error: {scan.name}: {scan.error}")
        else:
            console.note(f"Ended: {scan.name}: {standing.state}")

    with Console() as console:
        requests = make_requests(inputs, output, overwrite, options, command, console)
        scans = submit_many(requests, console, None, at_end)
        console.end_stage()
        holders = dict.fromkeys(shown(r.place.rpartition("/")[0]) for r in requests)
        where = f"{'Scans' if command == 'import' else 'Results'}: {', '.join(holders)}"
        found = [standings[r.place] for r in requests if r.place in standings]
        if requests[0].cluster.detach:
            say(where, *map(how_to_follow, holders))
            return exit_status(any(scan.errors for scan in scans), False, ())
        # A store that is whole may have refused this command.
        found = [
            replace(standing, state="failed", error=scan.error) if scan.errors else standing
            for scan, standing in zip(scans, found, strict=True)
        ]
        say(*lines_of(found, "scan"), f"{where} ({duration_text(time.monotonic() - began)})")
    has_failed = any(standing.state != "complete" for standing in found)
    return exit_status(has_failed, requests[0].warning.strict, _warnings(found))


def run_status(place: str, options: Options) -> int:
    noun = "step" if step_places(place) else "scan"
    with Console() as console:
        while options["watch"]:
            began, standings = time.monotonic(), read_standings(place)
            if overall_state(standings) != "running":
                break
            done = sum(s.done / s.total if s.total else s.state == "failed" for s in standings)
            console.progress(f"{noun.capitalize()}s", done, len(standings))
            time.sleep(max(0.5, 10 * (time.monotonic() - began)))
    standings = read_standings(place, checks=True)
    state, warnings = overall_state(standings), _warnings(standings)
    if options["json"]:
        scans = [standing.as_json() for standing in standings]
        names = ("total", "done", "pending", "failed", "damaged")
        totals = {name: sum(scan[name] for scan in scans) for name in names}
        print(json.dumps({"state": state, **totals, "warnings": warnings, f"{noun}s": scans}))
    else:
        say(*lines_of(standings, noun))
    bad = ("failed", "damaged", *["stopped"] * options["watch"])
    has_failed = any(standing.state in bad or standing.failed for standing in standings)
    return exit_status(has_failed, options.get("strict", False), warnings)


def run_export(
    place: str, output: str, overwrite: bool, settings: ExportSettings, workers: ClusterSettings
) -> int:
    from .._clusters.cluster import Cluster
    from .._jobs.exporting import export_many

    results = {folders.name_of(store): store for store in folders.outputs_in(as_place(place))}
    with Console() as console, Cluster(workers, None, console) as cluster:
        grey, places, failures = export_many(results, output, overwrite, settings, cluster, console)
    complain(*(f"Error: {failure}" for failure in failures))
    where = f", to {shown(places[0].rpartition('/')[0])}" if places else ""
    done = f"Exported: {len(places):,} of {counted(len(results), 'result')}{where}"
    say(*[f"Range: {grey}"] * bool(grey), done)
    return int(bool(failures))


def summary(series: Standing) -> list[str]:
    """A series' closing lines: its steps that have gone wrong, and a count of all."""
    steps = read_standings(series.place)
    lines = lines_of(steps, "step")
    return [
        *(line for line, s in zip(lines, steps, strict=False) if s.state != "complete"),
        lines[-1],
    ]


def lines_of(standings: Sequence[Standing], noun: str) -> list[str]:
    """A line for each, in columns, and one that counts them."""
    rows = [
        [
            printable(s.name),
            s.state,
            f"{s.done:,}/{s.total:,} slices" * bool(s.total)
            + f" in {s.steps} steps" * bool(s.steps),
            f"center {s.center_text}" * bool(s.center),
            duration_text(s.seconds) * bool(s.seconds),
        ]
        for s in standings
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join([*map(str.ljust, row, widths), _remark(standing)]).rstrip()
        for row, standing in zip(rows, standings, strict=True)
    ]
    is_stopped = any(standing.state == "stopped" for standing in standings)
    ending = "; the same command resumes" * is_stopped
    return [*lines, f"{counted(len(standings), noun)}: {tally(standings)}{ending}"]


def _remark(standing: Standing) -> str:
    remarks = [standing.error]
    remarks += [f"{counted(standing.failed, 'slice')} failed"] * bool(standing.failed)
    remarks += [f"{counted(standing.damaged, 'slice')} damaged"] * bool(standing.damaged)
    if warnings := standing.warnings:
        remarks.append(f"{WARNING}: {warnings[0]}")
        remarks += [f"and {counted(len(warnings) - 1, 'more warning')}"] * (len(warnings) > 1)
    return " ".join("; ".join(filter(None, remarks)).split())


def _warnings(standings: Sequence[Standing]) -> list[str]:
    return [f"{standing.name}: {text}" for standing in standings for text in standing.warnings]
