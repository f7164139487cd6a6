"""What the example asks of a file of runs, beyond what read_runs does."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "plot_black_holes.py"))
NAMES = EXAMPLE["NAMES"]
TABLE = np.random.default_rng(0).uniform(1, 9, (100, 12))
ROWS = [NAMES, *([repr(value) for value in row] for row in TABLE.tolist())]


@pytest.fixture
def load(tmp_path):
    def load(rows):
        (path := tmp_path / "runs.csv").write_text("".join(";".join(row) + "\n" for row in rows))
        return EXAMPLE["load"](path)

    return load


def with_cell(cell, column):
    rows = [list(row) for row in ROWS]
    rows[5][column] = cell
    return rows


def test_it_finds_its_columns_among_others_and_takes_the_log_of_the_separation(load):
    header = ["note", *(name.upper().replace("_", " ") for name in NAMES[::-1])]
    X, y = load([header, *([f"{i or 'first'}", *row[::-1]] for i, row in enumerate(ROWS[1:]))])
    assert_array_equal(np.delete(X, 2, axis=1), np.delete(TABLE[:, :-1], 2, axis=1))
    assert 10 ** X[:, 2] == pytest.approx(TABLE[:, 2])
    assert_array_equal(y, TABLE[:, -1])


@pytest.mark.parametrize("column", [0, 11])
@pytest.mark.parametrize("cell", ["#N/A", "#DIV/0!", "", "NaN", "inf", "3 kg", "1,234"])
def test_a_cell_that_is_no_finite_number_is_named(load, cell, column):
    with pytest.raises(ValueError, match=f"row 6, column {NAMES[column]}: "):
        load(with_cell(cell, column))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (ROWS[:-1], "has 99 runs"),
        ([row[1:] for row in ROWS], r"lacks the columns m1\."),
        ([NAMES, *(["heavy", *row[1:]] for row in ROWS[1:])], "row 2, column m1"),
        (with_cell("-1", 2), "row 6, column a_au.*logarithm"),
    ],
)
def test_a_table_that_cannot_be_used_says_why(load, rows, message):
    with pytest.raises(ValueError, match=message):
        load(rows)
