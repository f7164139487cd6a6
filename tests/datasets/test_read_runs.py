"""Each way of saving a table gives the clean file's frame, or an error that says where."""

import datetime as dt
import gzip
import re
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

from skdgp.datasets import read_runs

RNG = np.random.default_rng(0)
COUNT = 130  # more than the first block
CLEAN = pd.DataFrame(
    {
        "load": RNG.uniform(-9, 9, COUNT),
        "größe": RNG.choice(["fine", "NA", "größer"], COUNT),
        "cells": RNG.integers(1, 99_000, COUNT),
        "day": (np.datetime64("2024-01-01") + RNG.integers(0, 360, COUNT)).astype("M8[us]"),
        "wet": RNG.random(COUNT) < 0.5,
        "stress": np.where(np.arange(COUNT) == 4, np.nan, RNG.uniform(1, 9000, COUNT)),
    }
)
NAMES, VALUES = list(CLEAN), CLEAN.astype(object).to_numpy().tolist()
UNITS = ["kN", "-", "1", "date", "-", "N/mm^2"]


def rows(number=repr, date="{:%Y-%m-%d}".format, missing="NaN"):
    def cell(value):
        if isinstance(value, str | bool):
            return str(value)
        if isinstance(value, dt.date):
            return date(value)
        return missing if value != value else number(value)

    return [NAMES, *([*map(cell, row)] for row in VALUES)]


ROWS = rows()


def text(rows=ROWS, separator=",", cell=str):
    return "".join(separator.join(map(cell, row)) + "\n" for row in rows)


def inserted(line):
    return text(ROWS[:5]) + line + "\n" + text(ROWS[5:])


def commas(value):
    return f"{value:_}".replace(".", ",")


def spreadsheet(*above):
    return text([*([*row, *[""] * (6 - len(row))] for row in above), *ROWS])


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "runs.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_runs(path, **options)

    return read


def assert_clean(frame):
    assert_frame_equal(frame.reset_index(drop=True), CLEAN, check_exact=True)


CODES = ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
DATES = ["%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%Y/%m/%d", "%d-%b-%y", "%B %d, %Y", "%Y-%m-%dT%H:%MZ"]
FORMS = {
    "clean": text(rows(missing="")),
    "gzip": gzip.compress(text().encode("utf-16")),
    **{code: text().encode(code) for code in CODES},
    "accents apart": text().replace("ö", "o\u0308"),
    "Windows lines": text().replace("\n", "\r\n") + "\x1a",
    "old Mac lines": text().replace("\n", "\r"),
    **{repr(separator): text(separator=separator) for separator in [";", "\t", "|", " ", " \t"]},
    "decimal commas": "sep=;\n" + text(rows(commas), ";").replace("_", ""),
    "spaced decimal commas": text(rows(commas), " ").replace("_", ""),
    "quoted decimal commas": text(rows(commas), cell='"{}"'.format).replace("_", ""),
    "thousands": text(rows('"{:,}"'.format)),
    "thousands with points": text(rows(commas), ";").replace("_", "."),
    "thousands with spaces": text(rows(commas), ";").replace("_", "\xa0"),
    "Fortran": text(rows(lambda v: f"{v:.17E}".replace("E", "D")), " ", "{:>26}".format),
    "Microsoft's NaN": text(rows(missing="-nan(ind)")),
    "minus signs": text(rows(lambda value: repr(value).replace("-", "−"))),
    **{form: text(rows(date=f"{{:{form}}}".format), ";") for form in DATES},
    "times in spaced columns": text(rows(date="{:%Y-%m-%d %H:%M}".format), "  "),
    "savetxt": "# Made by a solver\n# " + text(separator=" "),
    "quoted": text(separator=", ", cell='"{}"'.format),
    "padded": text(cell=" {} ".format),
    "Markdown": "```\n|"
    + text([NAMES, ["---"] * 6, *ROWS[1:]], "|").replace("\n", "|\n|")
    + "\n```",
    "title": "Runs of May, 2024\n\n" + text(),
    "title of six words": "The runs that Ada made today\n\n" + text(separator=" "),
    "rarer units": text([NAMES, ["J/kgK", "", "wt%", "", "", "kg/m**3"], *ROWS[1:]]),
    "details": spreadsheet(["Exported", "2024-05-01"], ["Runs", "130"], []),
    "groups": spreadsheet(["Inputs"] * 5 + ["Outputs"]),
    "units": text([NAMES, UNITS, *ROWS[1:]]),
    "one unit": text([NAMES, [""] * 5 + ["MPa"], *ROWS[1:]]),
    "title and units": "Beams\n" + text([NAMES, [f"[{u}]" for u in UNITS], *ROWS[1:]], " "),
    "bare separators": inserted(",,,,,\n  \n") + "," * 9,
    "trailing separators": text(ROWS[:1]) + text([[*row, ""] for row in ROWS[1:]]),
    "joined files": inserted(",".join(NAMES)),
    "comments": inserted('# a,"b\n#TODO\n####\n% c\n#' + ",".join(ROWS[1])),
    "many comments": "# a, b, c, d, e, f\n" * 300 + text(),
    "comments at the ends": text(ROWS[:1]) + text(ROWS[1:]).replace("\n", " # good, kept\n"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_frame(read, form):
    assert_clean(read(FORMS[form]))


@pytest.mark.parametrize(("separator", "number"), [(" ", repr), ("\t", repr), (";", commas)])
def test_the_row_names_of_r_need_no_cell_in_the_header(read, separator, number):
    names, *runs = rows(number, missing="NA")
    table = [[f'"{name}"' for name in names], *([f'"{i}"', *row] for i, row in enumerate(runs, 1))]
    found = read(text(table, separator).replace("_", ""))
    assert list(found.pop("column 1")) == list(range(1, COUNT + 1))
    assert_clean(found)


def test_the_index_is_the_row_in_the_file_and_units_are_kept(read):
    runs = read('Beams\nload,note,stress\n[kN],,MPa\n1,"two\nlines",2\n\n# c\n3,"a ""b"", #1",4\n')
    assert list(runs.index) == [4, 8]
    assert list(runs["note"]) == ["two\nlines", 'a "b", #1']
    assert runs.attrs["units"] == {"load": "kN", "stress": "MPa"}


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("x\n1,5\n2\n", {}, {"x": [1.5, 2]}),
        ("a,b\n1.234,2.500\n", {}, {"a": [1.234], "b": [2.5]}),
        ("a;b\n1,234;0,5\n", {}, {"a": [1.234], "b": [0.5]}),
        ("a;b\n1,234;2\n", {"decimal": "."}, {"a": [1234], "b": [2]}),
        ("a;b\n1,234;2\n", {"decimal": ","}, {"a": [1.234], "b": [2]}),
        ("a b\n0.1000-120 12.5%\n", {}, {"a": [1e-121], "b": [0.125]}),
        ("a,b\n100-200,1.2.10\n", {}, {"a": ["100-200"], "b": ["1.2.10"]}),
        ("a,1,2,3\n0.5,6,7,8\n", {}, {"a": [0.5], "1": [6], "2": [7], "3": [8]}),
        (",m\n0,1.5\n", {}, {"column 1": [0], "m": [1.5]}),
        ("Author,Ada\nRuns,1\nx,y\n1,2\n", {}, {"x": [1], "y": [2]}),
        ("a [kN] b (m)\n1 2\n", {}, {"a [kN]": [1], "b (m)": [2]}),
        ("% By Ada Byron\n% a b  c  d\n1  2  3\n", {}, {"a b": [1], "c": [2], "d": [3]}),
        ("x,mesh,y\n0.5,#2,3\n", {}, {"x": [0.5], "mesh": ["#2"], "y": [3]}),
        ("Run #\ty\n1\t2\n", {}, {"Run #": [1], "y": [2]}),
        ("No. #,max # cells,y\n1,2,3#c\n", {}, {"No. #": [1], "max # cells": [2], "y": [3]}),
        (
            "y,a\n1,Mix 2 #3\n2,No # 4\n3,B # c\n",
            {},
            {"y": [1, 2, 3], "a": ["Mix 2 #3", "No # 4", "B"]},
        ),
        ('"a","b"\n"x",1,\n"y",2,\n', {}, {"a": ["x", "y"], "b": [1, 2]}),
        ("a,b\nfine,tin\n", {}, {"a": ["fine"], "b": ["tin"]}),
        ("A B,c,d\n1,x,2\n3,4,5\n", {"columns": ["d", "a_b"]}, {"d": [2, 5], "a_b": [1, 3]}),
        ("a,b\n007,1\n7,2\n", {"categorical": ["a", "b"]}, {"a": ["007", "7"], "b": [1, 2]}),
        ("a,b\n304,1\n316L,2\n", {"categorical": "a"}, {"a": ["304", "316L"], "b": [1, 2]}),
        ("a\n01/02/2024\n", {"date_order": "dmy"}, {"a": [dt.datetime(2024, 2, 1)]}),
        ("a\n01/02/2024\n", {"date_order": "mdy"}, {"a": [dt.datetime(2024, 1, 2)]}),
        ("a\n1/13/2024 1:30 PM\n", {}, {"a": [dt.datetime(2024, 1, 13, 13, 30)]}),
        ("a\n2024-01-02T01:00:00+02:00\n", {}, {"a": [dt.datetime(2024, 1, 1, 23)]}),
        ("я,b\n1,2\n".encode("cp1251"), {"encoding": "cp1251"}, {"я": [1], "b": [2]}),
    ],
)
def test_small_tables(read, content, options, expected):
    assert list(read(content, **options).to_dict("list").items()) == list(expected.items())


@pytest.mark.parametrize("row", [1, 120])
@pytest.mark.parametrize("column", [0, 5])
@pytest.mark.parametrize("cell", ["#DIV/0!", "#####", "****", "1_0", "3 kg", "1,234", "1,5", "m"])
def test_a_bad_cell_is_named_by_its_row_and_column(read, cell, column, row):
    table = [list(own) for own in ROWS]
    table[row][column] = cell
    place = f"runs.csv: row {row + 3}, column {NAMES[column]}: .*'{re.escape(cell)}'"
    with pytest.raises(ValueError, match=place):
        read("Title\n\n" + text(table, ";"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "names the columns"),
        (text(ROWS[1:]), "names the columns"),
        ("1 2\n3 4\n", "names the columns"),
        (text(ROWS[:1]), "no runs"),
        (text([[*row, row[0]] for row in ROWS]), "repeats the columns load"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "row 2 has more cells"),
        ("a,b\n1,2,3\n2,4,5\n", "row 2 has more cells.*row names"),
        ('"a","b"\n"1","2","3"\n"2","4","5"\n', "row 2 has more cells"),
        ('"a","b"\n"tin",2,3\n"tin",4,5\n', "row 2 has more cells"),
        (inserted("1,fine,3"), "row 6, column day: the row ends"),
        ("a b c\n1 2 3\n4 6\n7 8 9\n", "row 3, column c: the row ends"),
        ('a,b\n1,x\n2,"y\n3,z\n', "row 3 opens a quote"),
        ("a;b\n12;1\n1,234;2\n", "row 3, column a: '1,234' may be 1234 or 1.234.*decimal"),
        ("a;b\n1.234;1,000.5\n0.567;1\n2,345;1\n", "row 4, column a: '2,345' may be"),
        ("a;b\n1.234;2\n", "row 2, column a: '1.234' may be"),
        ("a;b\n1.234;2,5\n", "row 2, column a: '1.234' may be"),
        ("a\n01/01/2024\n01/02/2024\n", r"row 3, column a: .*2024-02-01 \(dmy\).*date_order"),
        ("a\n24/01/31\n", r"2024-01-31 \(ymd\)"),
        ("a\n13/01/2024\n14/01/2024\n01/15/2024\n", "row 4, column a: expected a date"),
        ("a\n2024-01-01\n2024-02-30\n", "row 3, column a: expected a date"),
        ("a,y\n2.5 mm,1\n3 mm,2\n2.5 mm,3\n", "row 2, column a: .*'2.5 mm'.*categorical"),
        ("a,y\n1.5,1\n(2.5),2\n(3.5),3\n", "row 3, column a"),
        ("id,y\nr1,oops\nr2,3\nr3,4\nr4,5\n", "row 2, column y"),
        ("a,b,y\ntin,x,failed\ntin,z,1\ntin,x,2\n", "row 2, column y"),
        ("a,b,y\n1,1,-\n1,2,3\n2,1,4\n", "row 2, column y"),
        ("id,y\nr1,2\nr2,3\nTotal,5\n", "row 4, column id: 'Total'"),
        (gzip.compress(text().encode(), mtime=0)[:-50], "cut short"),
        (RNG.bytes(2000), "not a table"),
        (b"\xd0\xcf\x11\xe0", r"\.xls file"),
        (b"PK\x03\x04", "not an .xlsx workbook"),
    ],
    ids=lambda value: ascii(value[:25]),
)
def test_a_table_that_cannot_be_read_with_certainty_says_why(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,y\nfine,1\nFine,2\n", "'fine' in row 2 and 'Fine' in row 3"),
        ("a,y\nrods,stone\n1,2\n3,4\n", "Rows 1 and 2 could each name the columns"),
        ("a y\nrods stone\n1 2\n3 4\n", "Rows 1 and 2 could each"),
        ("# a y\n# rods stone\n1 2\n3 4\n", "Rows 1 and 2 could each"),
        ("# a y\nkN MPa\n1 2\n3 4\n", "Rows 1 and 2 could each"),
        ("a,y\n\nkN,MPa\n1,2\n3,4\n", "Rows 1 and 3 could each"),
        ("a,y\nA,1\n#2,2\nB,3\n", "left out: 3"),
    ],
)
def test_what_may_be_a_slip_gets_a_warning(read, content, message):
    with pytest.warns(UserWarning, match=message):
        assert len(read(content)) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ["stres"]}, "lacks the columns stres. Is stress meant"),
        ({"categorical": ["q"]}, "lacks the columns q. It has load, "),
        ({"decimal": ";"}, "decimal must be"),
        ({"date_order": "first"}, "date_order must be"),
        ({"sheet": "Runs"}, "text file"),
        ({"encoding": "ascii"}, "cannot be decoded"),
        ({"encoding": "runes"}, "cannot be decoded"),
    ],
)
def test_a_bad_option_is_named(read, options, message):
    with pytest.raises(ValueError, match=message):
        read(text(), **options)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, table in sheets.items():
        sheet = book.create_sheet(name)
        for row in table:
            sheet.append([None if cell != cell else cell for cell in row])
    book.save(path)
    return path


def test_a_workbook_gives_its_table_from_wherever_it_stands(tmp_path):
    table = [[], ["Beams"], *([None, *row] for row in [NAMES, UNITS, *VALUES])]
    runs = read_runs(workbook(tmp_path / "runs.xlsx", Notes=[["By Ada"], ["In May"]], Runs=table))
    assert_frame_equal(runs.reset_index(drop=True), CLEAN, rtol=1e-14)
    assert_array_equal(runs.index, 5 + np.arange(COUNT))
    assert runs.attrs["units"]["stress"] == "N/mm^2"


def test_sheets_are_chosen_and_their_numbers_are_never_in_doubt(tmp_path):
    sheets = {"A": [["x", "y"], [1.234, "1.234,5"]], "B": [["x", "y"], [3, 4]]}
    path = workbook(tmp_path / "runs.xlsx", **sheets, C=[["x", "y"], [1, "=A2*2"]])
    with pytest.warns(UserWarning, match="'A' is read"):
        assert read_runs(path).to_numpy().tolist() == [[1.234, 1234.5]]
    assert read_runs(path, sheet="B").to_numpy().tolist() == [[3, 4]]
    with pytest.raises(ValueError, match="row 2, column B: its formula was never computed"):
        read_runs(path, sheet="C")
    with pytest.raises(ValueError, match="no sheet 'D'"):
        read_runs(path, sheet="D")


def test_the_module_imports_without_pandas():
    script = (
        "import sys; sys.modules['pandas'] = None; import skdgp.datasets as d; d.read_runs('a')"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stderr.endswith("read_runs needs pandas: run `pip install pandas`.\n")
