"""What each command does with its options, and what it prints."""

import io
import json
import os
import time

import numpy as np

from .._analysis.summary import summary
from .._common.listener import INGEST_TITLES, WARNING
from .._common.names import local_path
from .._common.text import counted, duration_text
from .._console import Console
from .._errors import SliceReconError
from .._settings import ClusterSettings, ExportSettings
from .._store.folders import outputs_in
from .._store.losses import describe_damage
from .._store.output_status import read_output_status
from .._store.places import accessing, as_place, exists, shown, write_file
from .._store.progress import Progress, read_checked_progress, read_progress, read_warnings
from .._store.series import step_places
from . import folders
from .printing import Options, exit_status, how_to_follow, say

# Under such a name, a page would open in a program that cannot show it.
_NO_PAGES = (".pdf", ".png", ".jpg", ".jpeg", ".svg", ".tif", ".tiff")
# What each stage before the storing of slices has done a share of.
_EARLY_STAGES = {
    INGEST_TITLES["part"]: "the input read",
    INGEST_TITLES["filter"]: "the cone's rows filtered",
    INGEST_TITLES["volume"]: "the cone backprojected",
}


def run_submit(options: Options, command: str = "submit") -> int:
    """Reconstruct one input or many, print the closing lines, and return the exit status."""
    from .._jobs.many_inputs import inputs_of_many
    from .._jobs.request import default_output, make_request
    from .._jobs.start import submit_one

    began = time.monotonic()
    given, output, overwrite = (options.pop(name) for name in ("input", "output", "overwrite"))
    options = _configured(options)
    if options.pop("watch", False):
        return folders.run_watch(given, output, overwrite, options)
    if command == "submit" and (inputs := inputs_of_many(given, output)):
        return folders.run_many(inputs, output, overwrite, options, command)
    request = make_request(given, output or default_output(given), overwrite, options, command)
    with Console() as console:
        submit_one(request, console)
        console.end_stage()
        place, status = shown(request.place), read_output_status(request.place)
        if request.cluster.detach:
            say(f"Result: {place}", how_to_follow(place))
        else:
            say(*(folders.summary(status) if status.steps else summary(request.place)))
            say(f"Result: {place} ({duration_text(time.monotonic() - began)})")
    has_failed = status.state != "complete" and not request.cluster.detach
    return exit_status(has_failed, request.warning.strict, status.warnings)


def run_preview(options: Options) -> int:
    from .._jobs.request import default_output, make_request
    from .._report.preview import make_preview

    given, output, overwrite = (options.pop(name) for name in ("input", "output", "overwrite"))
    request = make_request(given, default_output(given), False, _configured(options), "preview")
    output = _page_name(output, request.place, "preview")
    with Console() as console:
        preview = make_preview(request, local_path(output), overwrite, console)
        say(f"Preview: {output}")
    return exit_status(False, request.warning.strict, preview._warnings)


def run_compare(options: Options) -> int:
    return run_submit(options, "compare")


def run_import(options: Options, command: str = "import") -> int:
    from .._jobs.many_inputs import inputs_of_many
    from .._jobs.request import make_request
    from .._jobs.start import submit_one

    given, output, overwrite = (options.pop(name) for name in ("input", "output", "overwrite"))
    options = _configured(options)
    if command == "import" and (inputs := inputs_of_many(given, output)):
        return folders.run_many(inputs, output, overwrite, options, command)
    request = make_request(given, output, overwrite, options, command)
    with Console() as console:
        submit_one(request, console)
        console.end_stage()
        place = shown(request.place)
        say(f"Scan: {place}", *([how_to_follow(place)] if request.cluster.detach else []))
    return exit_status(False, request.warning.strict, read_warnings(request.place))


def run_simulate(options: Options) -> int:
    return run_import(options, "simulate")


def run_status(options: Options) -> int:
    place = _result_place(options["input"])
    if step_places(place) or outputs_in(place):
        return folders.run_status(place, options)
    progress = read_checked_progress(place)
    with Console() as console:
        while options["watch"] and progress.state == "running":
            console.progress(*progress.stage)
            began = time.monotonic()
            if (progress := read_progress(place)).state != "running":
                progress = read_checked_progress(place)
            else:
                # A slow store is read for no more than a tenth of the time.
                time.sleep(max(0.5, 10 * (time.monotonic() - began)))
    if options["json"]:
        print(json.dumps(progress.as_json()))
    elif progress.damaged:
        say(f"Damaged: {describe_damage(place, progress.damaged)}")
    else:
        lines = [f"{WARNING}: {text}" for text in progress.warnings]
        say(*lines, _headline(progress), *(() if progress.is_an_import else summary(place)))
    has_failed = bool(progress.counts["failed"] or progress.damaged)
    has_failed |= options["watch"] and progress.state == "stopped"
    return exit_status(has_failed, options.get("strict", False), progress.warnings)


def run_report(options: Options) -> int:
    from .._report.overview import write_overview
    from .._report.page import write_report

    place = _result_place(options["input"])
    output = _page_name(options["output"], place, "report")
    write = write_overview if step_places(place) or outputs_in(place) else write_report
    with Console() as console:
        write(place, local_path(output), options["overwrite"], console)
    say(f"Report: {output}")
    return 0


def run_export(options: Options) -> int:
    from .._clusters.cluster import Cluster
    from .._jobs.exporting import export_one
    from .._store.datasets import open_result

    given, output, overwrite = (options.pop(name) for name in ("input", "output", "overwrite"))
    settings, workers = ExportSettings._pick(options), ClusterSettings._pick(options)
    if outputs_in(_result_place(given)):
        return folders.run_export(given, output, overwrite, settings, workers)
    with Console() as console, Cluster(workers, None, console) as cluster:
        grey = export_one(open_result(given), output, overwrite, settings, cluster, console)
    say(*([f"Range: {grey}"] if grey else []), f"Exported: {output}")
    return 0


def run_demo(options: Options) -> int:
    import matplotlib

    matplotlib.use("agg")
    from .. import plot
    from .._phantoms import phantom
    from .._report.page import write_report
    from .._store.datasets import open_result
    from .._store.new_files import writing
    from .._store.protection import PAGE, PICTURE, refuse_replacing

    folder = local_path(options["output"] or "demo")
    volume, place = folder / "phantom.npy", folder / "phantom.recon.zarr"
    pages = {folder / "phantom.png": PICTURE, folder / "report.html": PAGE}
    np.save(content := io.BytesIO(), phantom(128, 32))
    with accessing(str(folder), "write"):
        for path, kind in pages.items():
            refuse_replacing([path], kind, (), options["overwrite"] or place.exists())
        if not volume.exists():
            write_file(str(volume), [content.getvalue()])
        elif volume.stat().st_size != content.tell():
            raise SliceReconError(
                f"{volume} is not the demo's, so it is left alone; choose another folder with -o"
            )
    job = {"input": str(volume), "output": str(place), "overwrite": options["overwrite"]}
    status = run_submit(job | {"noise": 0.02, "prior": "tv", "nonnegative": True})
    result = open_result(place)
    with writing(folder / "phantom.png", PICTURE, (), True) as file:
        plot.orthogonal(result).savefig(file, format="png", dpi=110)
    write_report(as_place(place), folder / "report.html", True, Console())
    say(f"Picture: {folder / 'phantom.png'}", f"Report: {folder / 'report.html'}")
    return status


def run_doctor(options: Options) -> int:
    from .._clusters.doctor import examine

    healthy = True
    for line, is_fine in examine():
        say(line)
        healthy &= is_fine
    return int(not healthy)


def _configured(options: Options) -> Options:
    from .._jobs.config import with_config

    takes = options.pop("takes", ())
    return with_config(options, takes)


def _result_place(given: str) -> str:
    """Return the place of a result, and refuse a file, which is most likely the raw scan."""
    if not os.path.isfile(place := as_place(given)):
        return place
    from .._jobs.request import default_output

    result = as_place(default_output(given))
    advice = f"did you mean {shown(result)}?" if exists(result) else "`slicerecon submit` makes one"
    raise SliceReconError(f"{given} is a file, but a result is a Zarr store; {advice}")


def _page_name(given: str | None, place: str, kind: str) -> str:
    """Name a page: as given, or `a.KIND.html` beside its store, or here if the store is remote."""
    if given and given.lower().endswith(_NO_PAGES) and not os.path.lexists(local_path(given)):
        raise SliceReconError(f"a {kind} is an HTML page, so {given} is no name for it")
    from .._report.overview import page_name

    return given or page_name(place, kind)


def _headline(progress: Progress) -> str:
    total = counted(progress.total, "slice")
    line = f"{progress.state.capitalize()}: {progress.done:,} of {total} done"
    if progress.early_stage:
        stage, done, of = progress.early_stage
        line += f", {done / of:.0%} of {_EARLY_STAGES[stage]}"
    elif progress.ingested and not progress.is_an_import:
        line += f", {progress.ingested.slices:,} imported"
    if progress.state == "stopped":
        return f"{line}; the same command resumes"
    if progress.state == "running" and progress.seconds_left is not None:
        return f"{line}, about {duration_text(progress.seconds_left)} left"
    return line
