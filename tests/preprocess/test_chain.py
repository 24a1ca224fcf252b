"""A correction is a file and a line. Deciding, the preview, ingest and the recipe then have it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import slicerecon
from slicerecon._preprocess.chain import correction_from_json
from tests.helpers import sinograms

STEP = """
from dataclasses import dataclass

from .correction import FrameCorrection


@dataclass(frozen=True)
class RowDifference(FrameCorrection):
    factor: float

    @classmethod
    def decide(cls, sample):
        sample.journal.record("Difference", "from the row above")
        return cls(sample.settings.difference)

    def rows_needed(self, wanted, shape):
        return range(wanted.start - 1, wanted.stop)

    def apply(self, block, strip, wanted):
        above = [max(row - 1, 0) - strip.rows[0] for row in wanted]
        return block[wanted.start - strip.rows[0] :] - self.factor * block[above]
"""
LINE = '    difference: float = setting(1.0, POSITIVE, "a test", "difference")\n'


def test_a_new_correction_is_one_file_and_one_line(tmp_path):
    shutil.copytree(Path(slicerecon.__file__).parent, "slicerecon")
    Path("slicerecon/_preprocess/difference.py").write_text(STEP)
    declarations, before = Path("slicerecon/_settings/reading.py"), "    air: str = setting("
    declarations.write_text(declarations.read_text().replace(before, LINE + before))
    lines = sinograms(9)[0]
    np.save("a.npy", lines)
    command = ["import", "a.npy", "-o", "s.zarr", "--angles", "0:180", "--slices", "2:9"]
    command += ["--difference", "0.5"]
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    ran = subprocess.run(
        [sys.executable, "-m", "slicerecon", *command], env=environment, capture_output=True
    )
    assert b"Difference: from the row above" in ran.stderr
    stored = slicerecon.open_scan("s.zarr")["sinogram"]
    np.testing.assert_allclose(stored, lines[2:] - 0.5 * lines[1:-1], atol=1e-6)


@pytest.mark.parametrize(
    ("stored", "said"),
    [
        ({"step": "novel"}, "'novel'"),
        ({"step": "roll", "degrees": 1.0, "pivot": 3}, "'roll'.*pivot"),
    ],
)
def test_a_step_of_a_later_release_asks_for_an_upgrade(stored, said):
    with pytest.raises(slicerecon.SliceReconError, match=f"{said}.*upgrade slicerecon"):
        correction_from_json(stored)
