"""The command line's grammar. Flags come from the settings' declarations."""

import argparse
import difflib
import glob
import os
import re
from collections.abc import Collection, Sequence
from dataclasses import fields
from functools import partial
from typing import Any, NoReturn

from .._common.names import as_argument
from .._errors import SliceReconError
from .._settings import (
    SWITCH,
    ClusterSettings,
    ExportSettings,
    Group,
    ReadingSettings,
    SimulationSettings,
    SolverSettings,
    VolumeSettings,
    WarningSettings,
    flag,
)
from .._version import __version__

_INPUT = "a scan or an image volume: a file, a folder or quoted pattern of frames, or a Zarr URL"
_LISTS = (
    "Any of these takes a list with commas, and a switch takes off,on. Each list is a dimension."
)
_BOTH_WAYS = ("off,on", "on,off")
_ONE_INPUT = "this command takes one input, and a pattern of frames goes in quotes; "
_NO_OUTPUT_FLAG = "export takes its output after the result, with no flag; "
# What other programs, and this one's Python, call `submit`.
_FOR_SUBMIT = ("reconstruct", "recon", "run")
# What most people need, in the order of asking. A job's help starts with these.
_USUAL = ("angles", "center", "rings", "slices", "bin", "prior", "workers")
_LAYOUT = (
    "endpoint",
    "angle_units",
    "axes",
    "dataset",
    "flat",
    "dark",
    "signal",
    "skip_views",
    "crop",
)
_GEOMETRY = (
    "pixel_size",
    "geometry",
    "source_origin",
    "source_detector",
    "direction",
    "roll",
    "middle_row",
    "shifts",
    "offset",
)
_EXPORT_WORKERS = (
    "workers",
    "memory_limit",
    "scheduler",
    "scheduler_file",
    "tls_ca_file",
    "tls_cert",
    "tls_key",
)


class _Parser(argparse.ArgumentParser):
    """An argument parser that raises its errors, so that they are printed like any other."""

    commands: Collection[str] = ()

    def error(self, message: str) -> NoReturn:
        raise SliceReconError(f"{message}; see `{self.prog} --help`")


def parse(arguments: Sequence[str]) -> dict[str, Any]:
    """Return the options of a command line, with the command's name under `command`."""
    # argparse would take the value in `--angles -90:90` for a flag.
    joined: list[str] = []
    switches, lists = [flag(n) for n in SolverSettings._names() if _is_a_switch(n)], {}
    for word in arguments:
        if re.match(r"-[\d.]", word) and joined and re.fullmatch(r"--[a-z-]+", joined[-1]):
            joined[-1] += f"={word}"
        elif joined[:1] == ["compare"] and joined[-1] in switches and word in _BOTH_WAYS:
            # A switch takes no value, or it would swallow an input that follows it.
            lists[joined.pop()[2:].replace("-", "_")] = word
        elif _is_a_name(word):
            joined.append(as_argument(word))
        else:
            joined.append(word)
    parser = build_parser()
    if joined and not joined[0].startswith("-"):
        _check_command(joined[0], parser.commands)
    options, unknown = parser.parse_known_args(joined or ["--help"])
    if options.command in ("submit", "import"):
        _gather_inputs(options, unknown)
    if unknown:
        groups = Group.__subclasses__()
        flags = ["--output", "--overwrite", "--config", "--watch"]
        flags += [*(flag(n) for group in groups for n in group._names())]
        word = unknown[0].partition("=")[0]
        close = [] if word in flags else difflib.get_close_matches(word, flags, 1)
        raise SliceReconError(
            f"unrecognized arguments: {' '.join(unknown)}; "
            + "".join(f"did you mean {name}? " for name in close)
            + (_ONE_INPUT if "input" in options and all(map(os.path.lexists, unknown)) else "")
            + (
                _NO_OUTPUT_FLAG
                if options.command == "export" and word in ("-o", "--output")
                else ""
            )
            + f"`slicerecon {options.command} --help` lists the flags"
        )
    return vars(options) | lists


def _check_command(word: str, commands: Collection[str]) -> None:
    """Refuse a first word that is no command, and suggest the one that was meant."""
    if word in commands:
        return
    close = difflib.get_close_matches(word, commands, 1)
    if word in _FOR_SUBMIT or os.path.isfile(word):
        close = ["submit"]
    raise SliceReconError(
        f"there is no command {word}; "
        + "".join(f"did you mean {name}? " for name in close)
        + "`slicerecon --help` lists the commands"
    )


def _is_a_switch(name: str) -> bool:
    return isinstance(getattr(SolverSettings, name), bool)


def _gather_inputs(options: argparse.Namespace, unknown: list[str]) -> None:
    """Make `input` one name or a list of several, which may stand among the flags."""
    if all(os.path.lexists(word) or "://" in word for word in unknown):
        options.input += unknown
        unknown.clear()
    *others, last = options.input
    is_new = last.rstrip("/").endswith(".zarr") and "://" not in last and not glob.glob(last)
    if len(others) == 1 and is_new and not os.path.lexists(last) and not options.output:
        raise SliceReconError(f"there is no file or folder {last}; an output is given with -o")
    options.input = options.input if others else last


def _is_a_name(word: str) -> bool:
    """Whether a word such as `-x.h5` names a file. No flag has a dot or a slash in it."""
    if not word.startswith("-") or word in ("-o", "-h") or re.fullmatch(r"--[a-z-]*(=.*)?", word):
        return False
    return os.path.lexists(word) or (not word.startswith("-o") and bool(re.search("[./]", word)))


def build_parser() -> _Parser:
    parser = _Parser(
        prog="slicerecon",
        description="Reconstruct CT volumes from raw scans. The usual order is preview, submit, "
        "report and export; `slicerecon COMMAND --help` describes each.",
        epilog="Exit status: 0 done, 1 a slice or a scan failed or the job broke off, 2 bad input "
        "or usage, 3 a warning under --strict, 130 interrupted.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"slicerecon {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    parser.commands = commands.choices

    def command(
        name: str, text: str, given: str = "", about: str = "", output: str = "", default: str = ""
    ) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        to = f"[-o {output}]" if default else output and f"-o {output}"
        added.usage = " ".join(filter(None, [added.prog, given, to, "[options]"]))
        if given:
            count = "+" if given.endswith(" ...") else None
            added.add_argument("input", metavar=given.split()[0], nargs=count, help=about)
        if output:
            where = f"where to write (default: {default})" if default else "where to write"
            added.add_argument("-o", "--output", metavar=output, required=not default, help=where)
        if output or name == "export":
            added.add_argument(
                "--overwrite", action="store_true", help="replace an existing output"
            )
        return added

    command("demo", "reconstruct a generated phantom and draw it", output="FOLDER", default="demo")
    text = "look at a scan and at what submit would make of it, on one page"
    preview = command("preview", text, "INPUT", _INPUT, "PAGE.html", "INPUT.preview.html")
    text = "reconstruct a volume, or resume doing so"
    many = ". Several, as in raw/*.h5, share the flags, and -o is then a folder"
    submit = command("submit", text, "INPUT ...", _INPUT + many, "RESULT.zarr", "INPUT.recon.zarr")
    text = "read and correct a scan, and store it"
    importing = command(
        "import", text, "INPUT ...", f"a scan, in any form that submit takes{many}", "SCAN.zarr"
    )
    _add(importing, "reading", ReadingSettings)
    _add(importing, "volume", VolumeSettings, only=["slices"])
    text = "project an image volume and add noise"
    simulate = command("simulate", text, "VOLUME", "an image volume", "SCAN.zarr")
    _add(simulate, "simulation", SimulationSettings)
    _add(simulate, "reading", ReadingSettings, only=["axes", "dataset"])
    beam = ["geometry", "source_origin", "source_detector", "middle_row"]
    _add(simulate, "beam, in the volume's pixels", ReadingSettings, only=beam)
    _add(simulate, "volume", VolumeSettings, only=["slices"])
    for storing in (importing, simulate):
        _add(storing, "cluster; the work is done on its CPUs", ClusterSettings)
    either = "a result store, a comparison, a time series or a folder of results"
    status = command(
        "status", "say how far a job is", "RESULT", f"{either}, or a scan being imported"
    )
    status.add_argument("--json", action="store_true", help="print JSON")
    status.add_argument("--watch", action="store_true", help="follow the job until it ends")
    text = "run several methods, rules or other settings on the same data, and rank them"
    compare = command("compare", text, "INPUT", _INPUT, "FOLDER")
    for job in (submit, preview, compare):
        usual = job.add_argument_group("most often needed; a file that has its angles needs none")
        shared = ["size", "slices", "region", "validate"]
        add = partial(_add, job, usual=usual)
        add("reading the input", ReadingSettings, only=_LAYOUT)
        add("geometry", ReadingSettings, only=_GEOMETRY)
        add("corrections", ReadingSettings, but=(*_LAYOUT, *_GEOMETRY))
        add(
            "what is reconstructed and stored",
            VolumeSettings,
            only=shared if job is compare else (),
        )
        add("solver", SolverSettings, lists=job is compare)
        add("cluster", ClusterSettings)
        add("simulation, for an image volume", SimulationSettings)
        usual._group_actions.sort(key=lambda action: _USUAL.index(action.dest))
    for judged in (submit, preview, compare, importing, simulate, status):
        _add(judged, "warnings", WarningSettings)
    text = "go on waiting for scans that match INPUT, a pattern in quotes; -o is a folder"
    submit.add_argument("--watch", action="store_true", help=text)
    for job in (submit, preview, compare, importing, simulate):
        job.set_defaults(takes=[action.dest for action in job._actions])
        text = "a TOML file of settings, under their Python names; flags override it"
        job.add_argument("--config", metavar="FILE", help=text)
    text = "write one HTML page that works offline"
    command("report", text, "RESULT", either, "REPORT.html", "NAME.report.html, beside the result")
    export = command(
        "export", "write OME-Zarr, TIFF, NIfTI, HDF5, MRC, raw, netCDF or CSV", "RESULT", either
    )
    export.usage = f"{export.prog} RESULT OUTPUT [options]"
    endings = (
        "a name ending in .ome.zarr, .tif, .nii.gz, .h5, .mrc, .raw, .nc or .csv, or in / for a "
        "folder of TIFFs. "
        "For a folder of results, DIR.tif gives DIR/NAME.tif, and so on, all with one range"
    )
    export.add_argument("output", metavar="OUTPUT", help=endings)
    _add(export, "what is written", ExportSettings)
    _add(
        export,
        "cluster, for a pyramid; the work is done on its CPUs",
        ClusterSettings,
        only=_EXPORT_WORKERS,
    )
    command("doctor", "check the devices and kernels, and print versions and speed")
    return parser


def _add(
    parser: argparse.ArgumentParser,
    title: str,
    settings: type[Group],
    only: Collection[str] = (),
    lists: bool = False,
    but: Collection[str] = (),
    usual: Any = None,
) -> None:
    """Add settings as a group of flags. Those that most people need go to the group `usual`."""
    group = parser.add_argument_group(title, _LISTS if lists else None)
    for item in fields(settings):
        if (only and item.name not in only) or item.name in but:
            continue
        kind, text = item.metadata["kind"], item.metadata["help"]
        options: dict[str, Any] = (
            {"action": "store_true"} if kind is SWITCH else {"metavar": kind.metavar}
        )
        if lists and item.name == "method":
            text += " (default: all four; fbp and fbp-auto are always added)"
        elif item.default is not None and kind is not SWITCH:
            text += f" (default: {item.default})"
        (usual if usual and item.name in _USUAL and not lists else group).add_argument(
            flag(item.name), default=argparse.SUPPRESS, help=text.replace("%", "%%"), **options
        )
        if kind is SWITCH:
            # This overrides a config, or the evidence.
            hidden: Any = dict.fromkeys(("default", "help"), argparse.SUPPRESS)
            group.add_argument(
                flag(f"no_{item.name}"), dest=item.name, action="store_false", **hidden
            )
