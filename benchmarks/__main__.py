"""`python -m benchmarks [NAME ...]` prints the tables of the docs, as Markdown."""

import contextlib
import importlib
import os
import sys
import tempfile

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MPLBACKEND="agg")

from .common import DATA, OUT, hardware

NAMES = (
    "command",
    "features",
    "speed",
    "band",
    "pairs",
    "ingest",
    "kills",
    "rings",
    "cone",
    "shifts",
    "harm",
    "faults",
    "kernels",
    "gpu",
    "counts",
    "resume",
    "jobs",
    "scaling",
    "many",
    "watch",
    "pyramid",
    "quality",
    "truncation",
    "priors",
    "helsinki",
    "volumes",
    "paper",
)
NEED_DATA = ("band", "quality", "truncation", "priors", "helsinki", "volumes")


def main() -> None:
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"there is no benchmark {unknown.pop()}; there are {', '.join(NAMES)}")
    print(hardware(), flush=True)
    OUT.mkdir(exist_ok=True)
    for name in sys.argv[1:] or NAMES:
        if name in NEED_DATA and not DATA.is_dir():
            print(f"\nSkipped {name}: the real data sets are not in {DATA}")
            continue
        module = importlib.import_module(f".{name}", __package__)
        with tempfile.TemporaryDirectory(dir=OUT) as folder, contextlib.chdir(folder):
            module.run()


if __name__ == "__main__":
    main()
