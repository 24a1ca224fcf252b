"""Jobs that are killed, hung or damaged at random, each held to an undisturbed one."""

import contextlib
import io
import json
import shutil
import subprocess
import sys
import time
import traceback
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import psutil
import xarray as xr

import slicerecon
from slicerecon._cli.main import main
from slicerecon._io import stack
from slicerecon._store import folders
from slicerecon._store.progress import read_progress
from slicerecon._tasks.ingest import Ingester, Stage

from . import real_size
from .common import parallel_beam, table, verdict

# A trial is a job that is seen to its end. Those with processes take twenty times as long.
TRIALS = {"damage": 260, "kills": 16, "hangs": 16, "shifts": 10}
_MOST_A_JOB = 3
# With small slabs, a small file is cut into as many tasks as a real one.
_SLAB_BYTES, _FROZEN_SECONDS = 2**16, 3
_PROGRAM = (
    f"from slicerecon._io import stack; stack.SLAB_BYTES = {_SLAB_BYTES}; "
    f"from slicerecon._clusters import watchdog; watchdog.FROZEN_SECONDS = {_FROZEN_SECONDS}; "
    "from slicerecon._cli.main import console_script; console_script()"
)
JOBS = ((), ("--rings", "--roll", "1"))


def write_input(rows: int) -> None:
    random, geometry = np.random.default_rng(0), parallel_beam(96, 120)
    passed = np.exp(-real_size.sinogram(real_size.sandstone(0, 96), geometry))[:, None]
    stacks = {"data": passed, "data_white": np.ones((6, 1, 96)), "data_dark": np.zeros((3, 1, 96))}
    with h5py.File("raw.h5", "w") as file:
        file["exchange/theta"] = np.degrees(geometry.angles_rad)
        for kind, share in stacks.items():
            counts = 100 + random.poisson(3000 * share.repeat(rows, axis=1))
            file[f"exchange/{kind}"] = counts.astype("u2")


def start(place: str, options: tuple[str, ...]) -> psutil.Popen:
    command = [sys.executable, "-c", _PROGRAM, "submit", "raw.h5", "-o", place, *options]
    streams = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    return psutil.Popen(command, text=True, **streams)


def stage_of(place: str) -> str:
    with contextlib.suppress(slicerecon.SliceReconError):
        progress = read_progress(place)
        return "Ending" if progress.done == progress.total else progress.stage[0]
    return "Deciding"


def wait_for_workers(job: psutil.Popen, place: str) -> None:
    """Until they have written something, since a process that is still starting does nothing."""

    def files() -> int:
        with contextlib.suppress(OSError):
            return sum("job" not in path.parts for path in Path(place).rglob("[!.]*"))
        return 0

    while job.poll() is None and not Path(place).exists():
        time.sleep(0.02)
    time.sleep(0.2)
    before = files()
    while job.poll() is None and files() == before:
        time.sleep(0.02)


def undisturbed(options: tuple[str, ...]) -> float:
    """The seconds for which the workers were at it."""
    shutil.rmtree("calm.zarr", ignore_errors=True)
    job = start("calm.zarr", options)
    wait_for_workers(job, "calm.zarr")
    began, (_, said) = time.monotonic(), job.communicate()
    assert job.returncode == 0, said
    return time.monotonic() - began


def disturbed(
    options: tuple[str, ...], seconds: float, random, most: int, hangs: bool = False
) -> Counter:
    """Runs a job to its end through up to `most` kills or hangs. Counts them by kind and stage."""
    blows, place = Counter(), "killed.zarr"
    shutil.rmtree(place, ignore_errors=True)
    job = start(place, options)
    while blows.total() < most:
        if random.random() < 0.85:
            wait_for_workers(job, place)
            time.sleep(random.uniform(0, 0.5 * seconds))
        else:
            time.sleep(random.uniform(0.5, 3))
        if job.poll() is not None:
            break
        with contextlib.suppress(psutil.NoSuchProcess):
            family = job.children(recursive=True)
            workers = [child for child in family if "spawn_main" in " ".join(child.cmdline())]
            kinds = ["worker stopped", "worker paused"] if hangs else ["worker killed"] * 2
            kinds = kinds * bool(workers) + ["client killed", "all killed"] * (not hangs)
            if not kinds:
                continue
            kind, stage = str(random.choice(kinds)), stage_of(place)
            if kind.startswith("worker"):
                _strike(workers[random.integers(len(workers))], kind, random)
            else:
                for process in [job, *family * (kind == "all killed")]:
                    with contextlib.suppress(psutil.NoSuchProcess):
                        process.kill()
                job.wait()
                job = start(place, options)
            blows[kind, stage] += 1
    said = job.communicate(timeout=600)[1]
    assert job.returncode == 0 and "Traceback" not in said, said
    return blows


def _strike(worker: psutil.Process, kind: str, random) -> None:
    if kind == "worker killed":
        worker.kill()
        return
    worker.suspend()
    if kind == "worker paused":
        # It wakes about when it is given up, a little before or after.
        time.sleep(random.uniform(0.5, 1.5) * _FROZEN_SECONDS)
        with contextlib.suppress(psutil.NoSuchProcess):
            worker.resume()


def differences(calm: str = "calm.zarr", other: str = "killed.zarr") -> list[str]:
    """The variables, attributes and files of scans in which two stores differ."""
    is_a_scan = Path(calm, "sinogram").exists()

    def values(place: str) -> xr.Dataset:
        if is_a_scan:
            return slicerecon.open_scan(place).compute()
        result = slicerecon.open_result(place)
        del result.attrs["command"]
        return result.drop_vars(["seconds", "worker", "diagnostics_checksum"]).compute()

    def scan(place: str) -> set[tuple[Path, bytes]]:
        paths = Path(place, "" if is_a_scan else "scan").rglob("*")
        files = (path for path in paths if path.is_file() and "job" not in path.parts)
        return {(path.relative_to(place), path.read_bytes()) for path in files}

    one, two = values(calm), values(other)
    names = one.variables.keys() | two.variables.keys()
    unequal = [n for n in names if not (n in one and n in two and one[n].identical(two[n]))]
    unequal += [n for n in one.attrs | two.attrs if one.attrs.get(n) != two.attrs.get(n)]
    files = {path for path, _ in scan(calm) ^ scan(other)}
    return sorted(map(str, [*unequal, *files]))


def _flipped(content: bytes, random) -> bytes:
    spoilt = bytearray(content)
    spoilt[random.integers(len(spoilt))] ^= 1 << int(random.integers(8))
    with contextlib.suppress(ValueError, TypeError):
        # Metadata that is still sound cannot be told from a user's edit, which must stay.
        if "node_type" in json.loads(spoilt):
            return _flipped(content, random)
    return bytes(spoilt)


HARMS = {
    "removed": lambda content, random: None,
    "emptied": lambda content, random: b"",
    "cut short": lambda content, random: content[: random.integers(len(content))],
    "zeroed": lambda content, random: bytes(len(content)),
    "one bit flipped": _flipped,
}
_FBP = ("--method", "fbp")
# The command of each store that is damaged, and the stage of ingest at which it is interrupted.
STORES = {
    "result": (("submit", "raw.h5", "--max-iter", "3"), None),
    # So few slices are read in one pass, with no scratch files.
    "result of one pass": (("submit", "raw.h5", *_FBP, "--slices", "0:2"), None),
    "result with its scan": (("submit", "raw.h5", *_FBP, "--keep-scan"), None),
    "result, half read": (("submit", "raw.h5", *_FBP, "--keep-scan"), "slices"),
    "comparison": (("compare", "raw.h5", "--method", "ba-gmres", "--max-iter", "3"), None),
    "scan": (("import", "raw.h5"), None),
}


def command(*words: str) -> tuple[int, str]:
    """Runs in this process, so that a traceback is an exception. Returns the status and output."""
    with (
        mock.patch.object(stack, "SLAB_BYTES", _SLAB_BYTES),
        contextlib.redirect_stdout(said := io.StringIO()),
        contextlib.redirect_stderr(said),
    ):
        return main(words), said.getvalue()


def prepare(store: str) -> None:
    """Makes `calm.zarr` by an undisturbed run, and `sound.zarr`, of which copies are damaged."""
    (words, last_stage), run_stage, seen = STORES[store], Ingester.run, Counter()

    def interrupted(ingester: Ingester, stage: Stage) -> None:
        seen[stage.kind] += 1
        if seen[last_stage] == 3:
            raise KeyboardInterrupt
        run_stage(ingester, stage)

    for place in ("calm.zarr", "sound.zarr"):
        shutil.rmtree(place, ignore_errors=True)
    assert command(*words, "-o", "calm.zarr")[0] == 0
    if last_stage is None:
        shutil.copytree("calm.zarr", "sound.zarr")
        return
    with (
        mock.patch("slicerecon._jobs.scan_input._SMALL_INPUT", 0),
        mock.patch("slicerecon._jobs.submit.workers_can_read", lambda *_: False),
        mock.patch.object(Ingester, "run", interrupted),
    ):
        assert command(*words, "-o", "sound.zarr")[0] == 130


def damaged(store: str, file: Path, harm: str, random) -> str:
    """Harms one file of a copy, looks at that, and runs its command again. Returns how it ended."""
    shutil.rmtree(place := "copy.zarr", ignore_errors=True)
    shutil.copytree("sound.zarr", place)
    path, (words, last_stage) = Path(place, file), STORES[store]
    content = HARMS[harm](path.read_bytes(), random)
    path.unlink() if content is None else path.write_bytes(content)
    said = command("status", place)[1]
    if words[0] != "import" and last_stage is None:
        status, warned = command("export", place, "all.nc", "--overwrite")
        if not (status or "Warning: " in warned) or "Complete: " in said:
            lost = [name for name in differences(other=place) if not name.startswith("scan/")]
            assert not lost, f"{lost} went unseen: {said}{warned}"
    status, said = command(*words, "-o", place)
    # A scan whose lease or spare copy was lost lacks nothing, and is refused as any whole one is.
    if status and not (store == "scan" and "exists; give --overwrite" in said):
        assert "damaged" in said.splitlines()[-1], said
        return "named error"
    assert not (found := differences(other=place)), found
    return "equal"


def files_of(place: str) -> list[Path]:
    return sorted(path.relative_to(place) for path in Path(place).rglob("*") if path.is_file())


def _outcome(trial: Callable[[], str], name: str) -> str:
    try:
        outcome = trial()
    except Exception:
        outcome = "wrong"
        traceback.print_exc()
    print(f"{name}: {outcome}", file=sys.stderr, flush=True)
    return outcome


def _run_damage(random) -> Counter:
    ends = Counter()
    write_input(8)
    for store in STORES:
        prepare(store)
        files = files_of("sound.zarr")
        for _ in range(TRIALS["damage"] // len(STORES)):
            file, harm = files[random.integers(len(files))], str(random.choice(list(HARMS)))
            trial = partial(damaged, store, file, harm, random)
            ends[f"A file of a {store}", _outcome(trial, f"{store}, {file} {harm}")] += 1
    return ends


def _run_processes(random, blows: Counter) -> Counter:
    def trial(options: tuple[str, ...], seconds: float, hangs: bool) -> str:
        while not (struck := disturbed(options, seconds, random, _MOST_A_JOB, hangs)):
            pass
        blows.update(struck)
        assert not (found := differences()), found
        return "equal"

    ends = Counter()
    write_input(48)
    for options in JOBS:
        options = (*options, "--workers", "2")
        seconds = min(undisturbed(options) for _ in range(2))
        for kind in ("kills", "hangs"):
            for _ in range(TRIALS[kind] // len(JOBS)):
                outcome = _outcome(partial(trial, options, seconds, kind == "hangs"), kind)
                ends[kind.capitalize(), outcome] += 1
    return ends


def killed_shift(watches: bool, random, scans: int) -> str:
    """Many scans, whose command is killed twice at random. They arrive meanwhile if it watches."""
    for folder in ("shift", "results"):
        shutil.rmtree(folder, ignore_errors=True)
    Path("shift").mkdir()
    coming = [f"shift/{number}.h5" for number in range(scans)]
    words = ["submit", "shift/*.h5", "-o", "results", "--workers", "2", *["--watch"] * watches]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    for round_ in range(3):
        for name in coming[round_::3] if watches else coming * (not round_):
            shutil.copy("raw.h5", name)
        job = psutil.Popen([sys.executable, "-c", _PROGRAM, *words], **quiet)
        deadline = time.monotonic() + (random.uniform(2, 7) if round_ < 2 else 300)
        while time.monotonic() < deadline and job.poll() is None:
            ended = [n for n in folders.read_notes("results").values() if "ended" in n]
            if round_ == 2 and len(ended) == scans:
                break
            time.sleep(0.1)
        with contextlib.suppress(psutil.NoSuchProcess):
            for process in [job, *job.children(recursive=True)]:
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.kill()
        job.wait()
    for number in range(scans):
        name = f"{number}.recon.zarr"
        assert not (found := differences(f"calm/{name}", f"results/{name}")), found
    return "equal"


def _run_shifts(random) -> Counter:
    ends, scans = Counter(), 4
    write_input(16)
    Path("shift").mkdir()
    for number in range(scans):
        shutil.copy("raw.h5", f"shift/{number}.h5")
    words = ["submit", "shift/*.h5", "-o", "calm", "--workers", "2"]
    subprocess.run([sys.executable, "-c", _PROGRAM, *words], check=True, capture_output=True)
    for title, watches in (("Many scans", False), ("Watched scans", True)):
        for _ in range(TRIALS["shifts"] // 2):
            ends[title, _outcome(partial(killed_shift, watches, random, scans), title)] += 1
    return ends


def run() -> None:
    random, blows = np.random.default_rng(0), Counter()
    ends = _run_damage(random) + _run_processes(random, blows) + _run_shifts(random)
    outcomes = ("equal", "named error", "wrong")
    rows = [(k, *(ends[k, o] for o in outcomes)) for k in dict.fromkeys(k for k, _ in ends)]
    is_right = not any(outcome == "wrong" for _, outcome in ends)
    table(f"{ends.total()} trials: {verdict(is_right)}", ["Trial", *outcomes], rows)
    stages = ("Deciding", "Reading", "Importing", "Solving", "Ending")
    rows = [(kind, *(blows[kind, s] for s in stages)) for kind in sorted({k for k, _ in blows})]
    table(f"{blows.total()} kills and hangs within those", ["", *stages], rows)
