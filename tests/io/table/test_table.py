import csv
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import pasd
from pasd.io.source import Source

CLEAN = """day,site,flow
2024-01-09,s2,1234.5
2024-01-09,s10,-2.25
2024-01-13,s2,3
2024-01-13,s10,
2024-02-01,s10,0.5
"""
FLOW = [[1234.5, -2.25], [3, np.nan], [np.nan, 0.5]]
DAYS = [date(2024, 1, 9), date(2024, 1, 13), date(2024, 2, 1)]
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def dated(form):
    text = CLEAN
    for day in DAYS:
        text = text.replace(day.isoformat(), day.strftime(form))
    return text


SPELLINGS = {
    "clean": CLEAN,
    "reversed": HEADER + "".join(reversed(ROWS)),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{f"separator {mark!r}": CLEAN.replace(",", mark) for mark in (";", "\t", "|", " , ")},
    **{f"date {form}": dated(form) for form in ("%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d %b %Y")},
    "midnight": dated("%m/%d/%Y %I:%M %p"),
    "carriage returns": CLEAN.replace("\n", "\r"),
    "sep line": "sep=:\n" + CLEAN.replace(",", ":"),
    "decimal comma": GERMAN,
    "thousands dot": GERMAN.replace("1234", "1.234"),
    "thousands comma": CLEAN.replace("1234.5", '"1,234.5"'),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "title": "Flows, by site\n\n" + CLEAN,
    "padded title": "Flows,,\n" + CLEAN,
    "totals": CLEAN + "Total,,1235.75\n",
    "joined files": CLEAN + HEADER,
    "R row names": HEADER + "".join(f"{n},{row}" for n, row in enumerate(ROWS, 1)),
    "brackets": CLEAN.replace("-2.25", "(2.25)"),
    "full width": CLEAN.replace("0.5", "０．５"),
    "NA": CLEAN.replace(",\n", ",#N/A\n"),
    "row numbers": "," + HEADER + "".join(f"{n},{row}" for n, row in enumerate(ROWS)),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_reads_like_the_clean_table_and_writes_back(read, tmp_path, name):
    source = read(SPELLINGS[name])
    pasd.write(tmp_path / "out.csv", source.array, like=source)
    for table in (source, pasd.read(tmp_path / "out.csv")):
        assert_array_equal(table.array, FLOW)
        assert (table.axes, table.variable) == (("day", "site"), "flow")
        assert table.labels == {0: DAYS, 1: ["s2", "s10"]}


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        ("k,v\nà,1\nb,2\n".encode("cp1252"), "line 2.*`encoding`", {"encoding": "cp1252"}, [2, 1]),
        ("k;v\na;1,234\nb;5\n", "line 2: '1,234'.*`decimal`", {"decimal": ","}, [1.234, 5]),
        ("k;v\na;1.234\nb;5\n", "line 2: '1.234'.*`decimal`", {"decimal": ","}, [1234, 5]),
        ("k:v\na:1\nb:2\n", "`separator`", {"separator": ":"}, [1, 2]),
        (
            "k,v\n01/02/2024,1\n02/01/2024,2\n",
            "line 2: '01/02/2024'.*`date_format`",
            {"date_format": "%d/%m/%Y"},
            [2, 1],
        ),
        (
            "a,b,t,h\nx,p,1.5,7\nx,q,2.5,8\ny,p,3.5,9\ny,q,4.5,6\n",
            "'a', 'b', 't', 'h'.*`variable`.*`index`",
            {"variable": "h", "index": ["b", "a"]},
            [[7, 9], [8, 6]],
        ),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(read, content, message, options, expected):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert_array_equal(read(content, **options).array, expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + ROWS[1], "line 7.*'s10'.*duplicate of line 3"),
        (CLEAN.replace("-2.25", "broken"), "line 3: 'broken' is not a number"),
        (CLEAN + "2024-02-01,s", "line 7.*truncated"),
        (CLEAN + '2024-02-01,s2,"1', "line 7.*truncated"),
        (CLEAN + "2024-02-01,s2,1,5\n", "line 7.*4 cells"),
        (CLEAN + "2024-02-31,s2,1\n", "line 7: '2024-02-31' is not a date"),
        (CLEAN + "2024-02-01,,1\n", "line 7.*'site'"),
        ("".join(ROWS), "no header"),
        ("".join(f"{n // 3},{n % 3},{n / 8}\n" for n in range(9)), "no header"),
        ("t,a,b\n1,0.5,2\n2,1.5,3\n3,0.5,4\n3,2.5,5\n", "line 5.*duplicate of line 4"),
        ("#oops,1.5,2.5\n1.5,2,3\n", "line 1: '#oops' is not a number"),
        ("4.5,1.5,oops\n1.5,2,3\n", "line 1: 'oops' is not a number"),
        ("a,b,c\n5,7,1\n9,2,2\n1,3,8\n", "'a' may hold labels or values"),
        (HEADER, "no rows"),
        ("\n", "empty"),
    ],
)
def test_bad_tables_name_the_culprit(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_an_absurd_grid_is_refused(read):
    text = "i,j,k,v\n" + "".join(f"{n},{n},{n},0.5\n" for n in range(3000))
    with pytest.raises(ValueError, match="27,000,000,000 cells"):
        read(text)
    with pytest.raises(ValueError, match="limit of 1,000 cells a row"):
        read(text, index=["i", "j", "k"])


@pytest.mark.parametrize(
    "labels",
    [["007", "7", "NA"], [-10, -2, 3], [0.25, 0.5, 10.0], ["Jan", "Feb", "Apr"], ["9 AM", "1 PM"]],
)
def test_labels_keep_their_kind_and_order(read, labels):
    source = read("step,v\n" + "".join(f"{label},{n}\n" for n, label in enumerate(labels[::-1])))
    assert source.labels[0] == labels
    assert_array_equal(source.array, np.arange(len(labels))[::-1])


@pytest.mark.parametrize(
    "text",
    [
        "1.5,2,3\n4,NaN,6\n",
        "1.5 2 3\n4 NaN 6\n",
        "1,5;2;3\n4;NaN;6\n",
        "time,b,a,c\n1,1.5,2,3\n2,4,,6\n",
        "land,2001,2002,2003\nx,1.5,2,3\ny,4,,6\n",
        ",0,1,2\n0,1.5,2,3\n1,4,,6\n",
    ],
)
def test_grids_and_wide_tables_are_matrices_and_keep_their_form(read, tmp_path, text):
    source = read(text)
    assert_array_equal(source.array, [[1.5, 2, 3], [4, np.nan, 6]])
    pasd.write(tmp_path / "out.csv", source.array, like=source)
    assert (tmp_path / "out.csv").read_text() == text


@pytest.mark.parametrize("header", [True, False, ["a", "b", "c"]])
def test_a_frame_with_no_labels_loses_no_row_or_column(read, header):
    array = np.random.default_rng(0).normal(size=(20, 3))
    assert_array_equal(read(pd.DataFrame(array).to_csv(index=False, header=header)).array, array)


@pytest.mark.parametrize("shape", [(5,), (4, 1), (1, 4), (1, 1), (3, 4, 2), (3, 1, 2, 2)])
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int16, bool])
def test_values_read_back_exactly(tmp_path, shape, dtype):
    array = (3 * np.random.default_rng(0).normal(size=shape)).astype(dtype)
    pasd.write(tmp_path / "out.tsv", array)
    assert_array_equal(pasd.read(tmp_path / "out.tsv").array, array)


def test_output_has_every_cell_in_the_convention_of_its_source(read, tmp_path):
    source = read(GERMAN)
    pasd.write(tmp_path / "out.csv", np.full((3, 2), 1.234), like=source)
    frame = pd.read_csv(tmp_path / "out.csv", sep=";", decimal=",")
    assert list(frame) == ["day", "site", "flow"]
    assert frame["flow"].tolist() == [1.234] * 6
    assert_array_equal(pasd.read(tmp_path / "out.csv").array, np.full((3, 2), 1.234))


def test_labels_are_never_formulas_and_round_trip(tmp_path):
    names = ["=1+1", "+a", "-b", "@c", "'=d", 'e,"f"', "g;=h"]
    array = -np.arange(1.0, 15).reshape(7, 2)
    like = Source(
        array=array,
        path=Path("a.nc"),
        format="netcdf",
        axes=("=x", "y"),
        labels={0: names, 1: [-2, -1]},
    )
    pasd.write(tmp_path / "out.csv", array, like=like)
    header, *rows = csv.reader((tmp_path / "out.csv").read_text().splitlines())
    assert not any(row[0].startswith(tuple("=+-@")) for row in [header, *rows])
    assert rows[0][1:] == ["-2", "-1"]
    back = pasd.read(tmp_path / "out.csv")
    assert back.axes == like.axes
    assert_array_equal(back.array[[back.labels[0].index(name) for name in names]], array)


@pytest.mark.parametrize("array", [np.ones((2, 2), complex), np.array([2**53 + 1]), np.ones(())])
def test_what_a_table_cannot_hold_is_refused(tmp_path, array):
    with pytest.raises(ValueError, match=r"write \.npy"):
        pasd.write(tmp_path / "out.csv", array)
    assert not list(tmp_path.iterdir())
