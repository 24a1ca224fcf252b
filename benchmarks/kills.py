"""Jobs whose client or worker is killed at random, each held to an undisturbed one."""

import contextlib
import shutil
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import h5py
import numpy as np
import psutil
import xarray as xr

import slicerecon
from slicerecon._store.progress import read_progress

from . import real_size
from .common import parallel_beam, table, verdict

KILLS = 200
# With small slabs, a small file is cut into as many tasks as a real one.
_PROGRAM = (
    "from slicerecon._formats import stack; stack.SLAB_BYTES = 2**16; "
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


def disturbed(options: tuple[str, ...], seconds: float, random, most: int) -> Counter:
    """Runs a job to its end through up to `most` kills, and counts them by victim and stage."""
    kills, place = Counter(), "killed.zarr"
    shutil.rmtree(place, ignore_errors=True)
    job = start(place, options)
    while kills.total() < most:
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
            victim = random.choice(["client", "everything", *["worker"] * 2 * bool(workers)])
            stage = stage_of(place)
            if victim == "worker":
                workers[random.integers(len(workers))].kill()
            else:
                for process in [job, *family * (victim == "everything")]:
                    with contextlib.suppress(psutil.NoSuchProcess):
                        process.kill()
                job.wait()
                job = start(place, options)
            kills[str(victim), stage] += 1
    said = job.communicate()[1]
    assert job.returncode == 0, said
    return kills


def differences() -> list[str]:
    """The variables and files in which the two results differ."""

    def values(place: str) -> xr.Dataset:
        result = slicerecon.open_result(place)
        return result.drop_vars(["seconds", "worker", "diagnostics_checksum"]).compute()

    def scan(place: str) -> set[tuple[Path, bytes]]:
        files = (path for path in Path(place, "scan").rglob("*") if path.is_file())
        return {(path.relative_to(place), path.read_bytes()) for path in files}

    calm, killed = values("calm.zarr"), values("killed.zarr")
    names = calm.variables.keys() | killed.variables.keys()
    unequal = [n for n in names if not (n in calm and n in killed and calm[n].equals(killed[n]))]
    files = {path for path, _ in scan("calm.zarr") ^ scan("killed.zarr")}
    return sorted(map(str, [*unequal, *files]))


def run() -> None:
    random, kills, same = np.random.default_rng(0), Counter(), []
    write_input(48)
    for place, options in enumerate(JOBS, 1):
        options = (*options, "--workers", "2")
        seconds = min(undisturbed(options) for _ in range(2))
        while (left := KILLS * place // len(JOBS) - kills.total()) > 0:
            kills += disturbed(options, seconds, random, left)
            if found := differences():
                print("Unequal:", *found, file=sys.stderr)
            same.append(not found)
            print(f"{kills.total()} kills, {sum(same)} of {len(same)} equal", file=sys.stderr)
    stages = ("Deciding", "Reading", "Importing", "Solving", "Ending")
    rows = [(who, *(kills[who, s] for s in stages)) for who in ("client", "worker", "everything")]
    title = f"{kills.total()} kills; {sum(same)} of {len(same)} results equal: {verdict(all(same))}"
    table(title, ["Killed", *stages], rows)
