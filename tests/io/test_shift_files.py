"""Tables of shifts with empty cells, and with headers unlike their rows."""

from pathlib import Path

import pytest

from slicerecon import SliceReconError
from slicerecon._io.shift_files import read_shift_file


def read(text):
    Path("t.csv").write_text(text)
    return read_shift_file(Path("t.csv")).values.tolist()


@pytest.mark.parametrize("separator", [",", ";", "\t", "|", ", "])
@pytest.mark.parametrize(
    ("text", "line", "name"),
    [
        ("across,along\n1.5,\n2.5,\n", 2, "along"),
        ("across,along\n1.5,\n2.5,3\n", 2, "along"),
        ("across,along\n1.5,3\n2.5,\n", 3, "along"),
        ("across,along\n1.5\n2.5\n", 2, "along"),
        ("across,along\n,1.5\n,2.5\n", 2, "across"),
        ("along,across\n1.5,\n2.5,\n", 2, "across"),
        (",dx,dy\n0,1.5,\n1,2.5,\n", 2, "along"),
        ("view,angle,across,along\n0,0,,\n1,3,,\n", 2, "across"),
        ("1.5,3\n2.5,\n", 2, "along"),
    ],
)
def test_an_empty_cell_is_refused(text, line, name, separator):
    with pytest.raises(SliceReconError, match=f"line {line} .* no value for {name}"):
        read(text.replace(",", separator))


@pytest.mark.parametrize(
    "text",
    [
        "# across,along\n1.5 -2\n0 0.25\n",
        "# along across\n-2,1.5\n0.25,0\n",
        "along (px) across (px)\n-2 1.5\n0.25 0\n",
        "# shifts in x and y\n1.5 -2\n0 0.25\n",
        "# shifts across and along\n1.5,-2\n0,0.25\n",
        "across,along,note\n1.5,-2,\n0,0.25,checked\n",
        "across,along\n1.5,-2,\n0,0.25\n",
        "#\tacross\talong\n1.5\t-2\t\n0\t0.25\t\n",
        "\t1.5 -2\n\t0 0.25\n",
    ],
)
def test_both_columns_are_found(text):
    assert read(text) == [[1.5, -2], [0, 0.25]]


@pytest.mark.parametrize("text", ["1.5\n2\n", "across\n1.5\n2\n", "view,across\n0,1.5\n1,2\n"])
def test_a_table_may_have_no_column_for_along(text):
    assert read(text) == [[1.5, 0], [2, 0]]
