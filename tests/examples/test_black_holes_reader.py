"""The example's reader, on tables as people save them."""

import gzip
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "plot_black_holes.py"))
NAMES = EXAMPLE["COLUMNS"].split(",")
TABLE = np.random.default_rng(0).uniform(1, 9, (100, 12)) * [1, 1, 1, 1000, -1, *[1] * 7]
ROWS = [NAMES, *([repr(value) for value in row] for row in TABLE.tolist())]


def text(rows=ROWS, separator=",", cell=str):
    return "".join(separator.join(map(cell, row)) + "\n" for row in rows)


def commas(cell):
    return cell.replace(".", ",")


def grouped(cell):
    return cell if cell in NAMES else f"{float(cell):,}"


def inserted(line):
    return text(ROWS[:5]) + line + "\n" + text(ROWS[5:])


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "runs.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return EXAMPLE["read_runs"](path)

    return read


FORMS = {
    "clean": text(),
    "gzip": gzip.compress(text().encode()),
    **{code: text().encode(code) for code in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"]},
    "code page": text([["größe", *row] for row in ROWS]).encode("cp1252"),
    "Windows lines": text().replace("\n", "\r\n"),
    "old Mac lines": text().replace("\n", "\r"),
    "semicolons": text(separator=";"),
    "decimal commas": "sep=;\n" + text(separator=";", cell=commas),
    "quoted decimal commas": text(cell=lambda cell: f'"{commas(cell)}"'),
    "thousands": text(cell=lambda cell: f'"{grouped(cell)}"'),
    "thousands with spaces": text(ROWS, ";", lambda c: commas(grouped(c).replace(",", "\xa0"))),
    "tabs in UTF-16": text(separator="\t").encode("utf-16"),
    "aligned": text(separator=" ", cell="{:>22}".format),
    "savetxt": "# " + text(separator=" "),
    "quoted": text(separator=", ", cell='"{}"'.format),
    "padded": text(cell=" {} ".format),
    "capitals": text().upper().replace("_", " "),
    "minus signs": text().replace("-", "\N{MINUS SIGN}"),
    "title": "Runs of May, 2024\n\n" + text(),
    "bare separators": inserted("," * 11 + "\n  \n") + "," * 14,
    "trailing separators": text(ROWS[:1]) + text([[*row, ""] for row in ROWS[1:]]),
    "other columns": text([['"run #1, 2"', *row[::-1]] for row in ROWS]),
    "comments": inserted('# a,"b\n#TODO\n####\n#' + ",".join(ROWS[1])),
    "comments at the ends": text(ROWS[:1]) + text(ROWS[1:]).replace("\n", " # good, kept\n"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_runs(read, form):
    X, y = read(FORMS[form])
    assert_array_equal(np.delete(X, 2, axis=1), np.delete(TABLE[:, :-1], 2, axis=1))
    assert 10 ** X[:, 2] == pytest.approx(TABLE[:, 2])
    assert_array_equal(y, TABLE[:, -1])


@pytest.mark.parametrize("column", [0, 11])
@pytest.mark.parametrize(
    "cell", ["#N/A", "#DIV/0!", "#NV", "#####", "", "NaN", "inf", "1_0", "3 kg", "1,234", "True"]
)
def test_a_bad_cell_is_named_by_its_row_and_column(read, cell, column):
    rows = [["Title"], *(list(row) for row in ROWS)]
    rows.insert(3, [])
    rows[6][column] = cell
    with pytest.raises(ValueError, match=f"row 7, column {NAMES[column]}: .*{re.escape(cell)}'"):
        read(text(rows, ";"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "lacks the columns m1, m2"),
        (text(ROWS[:1]), "has 0 runs"),
        (text(ROWS[:-1]), "has 99 runs"),
        (text([row[1:] for row in ROWS]), "lacks the columns m1$"),
        (text([[*row, row[0]] for row in ROWS]), "repeats the columns m1"),
        (text(cell=commas), "row 2 has more cells"),
        (inserted("#N/A"), "row 6, column m1"),
        (inserted("1,2,3"), "row 6, column v1"),
        (inserted("1,1,-1" + ",1" * 9), "row 6, column a_au.*logarithm"),
    ],
    ids=lambda value: value[:25],
)
def test_a_table_that_cannot_be_used_says_why(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)
