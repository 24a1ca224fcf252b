"""Every kind of job through the command, beside the default on a plain scan, and their targets."""

import os
import resource
import shutil
import time
import warnings
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
import tifffile
from scipy.ndimage import gaussian_filter

import slicerecon
from slicerecon._calibrate.adopting import calibrate
from slicerecon._calibrate.sampling import keeping_the_sample
from slicerecon._calibrate.survey import survey
from slicerecon._cli.parser import parse
from slicerecon._common.listener import Journal, Listener
from slicerecon._settings import ReadingSettings, SimulationSettings

from . import raw
from .common import best_time, run_timed, table, verdict
from .cone import by_rtk
from .foam import Scanner
from .real_size import fft_seconds

HUBER = "--method ba-gmres --prior huber --nonnegative"
CODECS = {
    "gzip": {"compression": "gzip", "compression_opts": 1},
    "bitshuffle": hdf5plugin.Bitshuffle(),
}
# Rows, bins and views.
SIZES = {"small": (16, 192, 180), "large": (32, 1024, 800)}
_OF_THE_COMMAND = ("input", "takes", "watch")
OWN = {
    "Your own correction": {"correction": lambda sinogram: sinogram + 0.01 * sinogram**2},
    "Your own stopping rule, of 5 steps": {"stop": lambda step: step.number == 5},
    "Your own denoiser, for 5 rounds": {"prior": lambda x, _: gaussian_filter(x, 1), "max_iter": 5},
}


def cone(bins: int) -> dict:
    return {"source_origin": 3 * bins, "source_detector": 6 * bins, "pixel_size": 2}


def as_flags(options: dict) -> str:
    return " ".join(f"--{name.replace('_', '-')} {value}" for name, value in options.items())


def seconds(line: str, output: str = "out.zarr") -> float:
    shutil.rmtree(output, ignore_errors=True)
    return run_timed(*line.split(), "-o", output)


def python_seconds(line: str, **more) -> float:
    """The same job as a call, in a process that has done its imports."""
    options = parse([*line.split(), "-o", "out.zarr", "--overwrite"])
    function = slicerecon.compare if options.pop("command") == "compare" else slicerecon.reconstruct
    given = {name: value for name, value in options.items() if name not in _OF_THE_COMMAND}
    start = time.perf_counter()
    function(options["input"], quiet=True, **given | more)
    return time.perf_counter() - start


def processor_seconds(line: str) -> float:
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    seconds(line)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def calibration(name: str, **options) -> float:
    """In FFTs of processor time, once the kernels are loaded."""
    settings, journal = ReadingSettings(**options), Journal(Listener())
    for _ in range(2):
        start = time.process_time()
        with keeping_the_sample():
            calibrate(
                survey(name, settings, SimulationSettings(), journal), settings, None, journal
            )
    return (time.process_time() - start) / fft_seconds()


def as_detectors_write(name: str) -> dict[str, float]:
    """Copies a scan to TIFFs and compressed files. Returns the seconds that decoding each takes."""
    Path("frames").mkdir(exist_ok=True)
    with h5py.File(name) as file:
        for key, stem in (("data", "view"), ("data_white", "flat"), ("data_dark", "dark")):
            for number, frame in enumerate(file[f"exchange/{key}"]):
                tifffile.imwrite(f"frames/{stem}_{number:04}.tif", frame)
        np.savetxt("frames/angles.txt", file["exchange/theta"])
        for codec, options in CODECS.items():
            with h5py.File(f"{codec}.h5", "w") as copy:
                for key, array in file["exchange"].items():
                    given = {"chunks": (1, *array.shape[1:]), **options} if array.ndim > 1 else {}
                    copy.create_dataset(f"exchange/{key}", data=array, **given)

    def decode(codec: str) -> None:
        with h5py.File(f"{codec}.h5") as file:
            all(frame.size for frame in file["exchange/data"])

    found = {f"{codec}.h5": best_time(lambda codec=codec: decode(codec), 1) for codec in CODECS}
    files = sorted(Path("frames").glob("*.tif"))
    return found | {"frames": best_time(lambda: all(tifffile.imread(f).size for f in files), 1)}


def fdk_over_rtk() -> float:
    """RTK's time is that of 32 slices on one core, scaled up."""
    name = raw.write("cone512.h5", 512, 512, 500, 3 * 512)
    scanner = Scanner(512, 96, np.arange(500) * 0.72, 10)
    _, theirs = by_rtk(np.ones((96, 500, 512), "f"), scanner, range(32, 64))
    ours = seconds(f"submit {name} --method fbp {as_flags(cone(512))}")
    return ours / (theirs * 16 / os.cpu_count())


def targets():
    def row(name: str, found: float, most: float):
        print(name, found, flush=True)
        return name, f"{found:.3g}", f"{most:.3g}: {verdict(found <= most)}"

    scan = raw.write("real.h5", 96)
    yield row("Calibrating a scan of real size, in FFTs", calibration(scan), 250)
    few, more = (
        processor_seconds(f"submit {scan} {HUBER} --workers 1 --slices :{n}") for n in (4, 20)
    )
    yield row("Huber from a raw file, in FFTs a slice", (more - few) / 16 / fft_seconds(), 120)
    decoding, plain = as_detectors_write(scan), processor_seconds(f"submit {scan}")
    for name, bare in decoding.items():
        ratio = processor_seconds(f"submit {name}") / (plain + bare)
        yield row(f"`{name}`, over plain HDF5 and the decoding, in processor time", ratio, 1.2)
    large = raw.write("cone1024.h5", 1024, 1024, 1000, 3 * 1024)
    yield row("Calibrating a cone of 1024^3, in FFTs", calibration(large, **cone(1024)), 400)
    yield row("FDK of 512^3, over RTK's kernel on as many cores", fdk_over_rtk(), 1 / 15)


def jobs(size: str) -> dict[str, str]:
    rows, bins, views = shape = SIZES[size]
    scan, lengths = raw.write(f"{size}.h5", *shape), as_flags(cone(bins))
    fan = raw.write(f"{size}_fan.h5", *shape, 3 * bins)
    offset = raw.write(f"{size}_offset.h5", *shape, degrees=360, radius=0.7, off=0.3 * bins)
    local = raw.write(f"{size}_local.h5", *shape, radius=1)
    turns = raw.write(f"{size}_turns.h5", rows // 2, bins, 2 * views, degrees=360)
    return {
        "The default": f"submit {scan}",
        "FBP": f"submit {scan} --method fbp",
        "Huber": f"submit {scan} {HUBER}",
        "A fan": f"submit {fan} --geometry fan {lengths}",
        "A cone": f"submit {fan} --geometry cone {lengths}",
        "An offset scan": f"submit {offset}",
        "A local scan": f"submit {local} --center {(bins - 1) / 2 + 5.3}",
        "`--rings`": f"submit {scan} --rings",
        "`--across-slices`": f"submit {scan} --across-slices",
        "`--phase`": f"submit {scan} --phase 3",
        "`--shifts auto`": f"submit {scan} --shifts auto",
        "`--split`": f"submit {turns} --split {views}",
        "`--validate`": f"submit {scan} --validate",
        "`compare` of two methods": f"compare {scan} --method ba-gkb,ba-gmres",
    }


def run() -> None:
    warnings.simplefilter("ignore")
    table("Targets", ["", "Measured", "At most"], list(targets()))
    lines = [jobs(size) for size in SIZES]
    python_seconds("submit small.h5")
    rows = [
        [name, *(f"{seconds(own[name]):.1f}, {python_seconds(own[name]):.1f}" for own in lines)]
        for name in lines[0]
    ]
    for name, options in OWN.items():
        rows.append([name, *(f"{python_seconds(f'submit {s}.h5', **options):.1f}" for s in SIZES)])
    for size in SIZES:
        seconds(f"submit {size}.h5", f"{size}.zarr")
    others = [
        f"export {{0}}.zarr {{0}}.{ending} --bits 16" for ending in ("ome.zarr", "tif", "nii.gz")
    ]
    for line in (*others, "report {0}.zarr", "preview {0}.h5"):
        taken = (run_timed(*line.format(size).split()) for size in SIZES)
        rows.append([f"`{line.format('a')}`", *(f"{one:.1f}" for one in taken)])
    header = ["", *(" x ".join(map(str, shape)) for shape in SIZES.values())]
    table("Seconds of the command, from start to exit, and of the call", header, rows)
