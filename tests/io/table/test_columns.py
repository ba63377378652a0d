"""The role of each column, and the order of the rows."""

from datetime import date, datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

VALUES = np.random.default_rng(0).normal(20, 2, (48, 3)).round(1)
TIMES = pd.date_range("2024-03-25", periods=48, freq="h")
WIDE = pd.DataFrame(VALUES, columns=["north", "south", "east"])
TIMED = WIDE.assign(time=TIMES)[["time", *WIDE]]
CODES = [773869, 767541, 767542]
REMARKS = ["", "", "pump off, briefly", ""] * 12
MONTHS = "Januar Februar März April Mai Juni Juli August September Oktober November Dezember"

MATRICES = {
    "no time": WIDE.to_csv(index=False),
    "T is a temperature": WIDE.set_axis(["T", "RH", "P"], axis=1).to_csv(index=False),
    "so is this": WIDE.set_axis(["day temp", "RH", "P"], axis=1).to_csv(index=False),
    "codes": WIDE.set_axis(CODES, axis=1).to_csv(index=False),
    "counted": WIDE.set_axis(range(3), axis=1).to_csv(index=False),
    "small codes": WIDE.set_axis([1, 2, 3], axis=1).to_csv(index=False),
    "codes over times": WIDE.set_axis(CODES, axis=1).set_axis(TIMES).to_csv(),
    "codes over row numbers": WIDE.set_axis(CODES, axis=1).to_csv(),
    "row numbers": TIMED.to_csv(),
    "row numbers read back": TIMED.to_csv(index_label="Unnamed: 0"),
    "a counter": TIMED.to_csv(index_label="No"),
    "time last": WIDE.assign(time=TIMES).to_csv(index=False),
    "remarks": TIMED.assign(why=REMARKS).to_csv(index=False),
    "remarks and no time": WIDE.assign(why=REMARKS).to_csv(index=False),
    "empty remarks": TIMED.assign(comment="").to_csv(index=False),
    "weather": TIMED.assign(sky=np.repeat(["sun", "rain"] * 2, 12)).to_csv(index=False),
    "date and time": WIDE.set_axis([TIMES.date, TIMES.time]).to_csv(index_label=["Date", "Time"]),
    "titles": "Station 7\nExported 2024\n" + TIMED.to_csv(index=False),
    "units": TIMED.to_csv(index=False).replace("\n", "\n,°C,%,m\n", 1),
    "a logger's heading": "TOA5,roof,CR1000,12,Std\n"
    + TIMED.assign(RECORD=range(48)).to_csv(index=False).replace("\n", "\nTS,C,%,m,RN\n", 1),
    "a declared separator": "sep=;\n" + TIMED.to_csv(index=False, sep=";"),
    "wind": TIMED.assign(wind=np.random.default_rng(0).choice([*"NESW"], 48)).to_csv(index=False),
    **{
        f"unknown times {times[0]}": WIDE.set_axis(times).to_csv(index_label="when")
        for times in (
            [f"Q{n % 4 + 1} {2000 + n // 4}" for n in range(48)],
            [f"{MONTHS.split()[n % 12]} {2000 + n // 12}" for n in range(48)],
            list(TIMES.strftime("%d/%m %H:%M")),
        )
    },
}


@pytest.mark.parametrize("name", MATRICES)
def test_the_values_are_found_in_order_and_the_table_comes_back(read, written, name):
    source = read(MATRICES[name])
    assert_array_equal(source.array, VALUES)
    assert written(source) == MATRICES[name].splitlines()


def test_a_first_row_of_round_numbers_or_gross_errors_is_data(read):
    smooth = np.arange(3) * 10 + np.linspace(0, 2, 30)[:, None]
    wild = np.vstack([[512.3, -880.1, 964.7], VALUES])
    for grid in smooth, wild, np.arange(60).reshape(20, 3):
        text = "".join(",".join(f"{x:.17g}" for x in row) + "\n" for row in grid)
        assert_array_equal(read(text).array, grid)


def test_value_columns_are_chosen_by_name_and_the_others_keep_their_text(read, written):
    text = TIMED.to_csv(index=False, float_format="%.2f")
    for variable in ["east", "north"], "east, north":
        source = read(text, variable=variable)
        assert_array_equal(source.array, VALUES[:, [2, 0]])
    assert written(source, 0 * source.array)[1] == f"{TIMES[0]},0,{VALUES[0, 1]:.2f},0"
    assert_array_equal(read(text, variable="south").array, VALUES[:, 1])
    assert_array_equal(read(WIDE.to_csv(index=False), variable="east,north").array, source.array)


def test_a_log_has_an_axis_for_its_sensors_and_one_for_its_measurements(read, written):
    frame = WIDE.assign(time=TIMES[:16].repeat(3), site=[*"abc"] * 16, lat=[51.5, 52.5, 53.5] * 16)
    frame = frame.assign(region=["x", "x", "y"] * 16, status=["ok", "low"] * 24)
    source = read(frame.drop(4).to_csv(index=False))
    assert source.axes == ("time", "site", "column")
    assert_array_equal(np.delete(source.array.reshape(48, 3), 4, 0), np.delete(VALUES, 4, 0))
    assert written(source)[5] == f"-1,-1,-1,{TIMES[1]},b,52.5,x,"


def test_serial_dates_are_dates(read):
    source = read("Date,a,b\n45376.5,1,2.5\n45376.541667,3,4.5\n")
    assert source.labels[0] == [datetime(2024, 3, 25, 12), datetime(2024, 3, 25, 13)]
    assert read("time,v\n45376,1\n45377,3\n").labels[0] == [45376, 45377]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("day,a,b\n2024-01-01,1.5,3 %\n2024-01-02,2.5,4 %\n", "'3 %' is not a number.*'b'"),
        ("d,v\n" + "".join(f"24-03-{n},1\n" for n in range(13, 20)), "day or the year first"),
        ("day,site\n2024-01-01,x\n2024-01-02,y\n", "none but the time holds numbers"),
    ],
)
def test_what_is_unclear_is_named(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_numeric_names_stand_out_from_counts_too(read):
    counts = np.random.default_rng(0).poisson(30, (20, 4))
    for names in range(4), range(2001, 2005), [4711, 1024, 9000, 2345]:
        assert_array_equal(
            read(pd.DataFrame(counts, columns=names).to_csv(index=False)).array, counts
        )
    assert_array_equal(read(pd.Series(counts[:, 0], name="v").to_csv()).array, counts[:, 0])


def test_dates_in_words(read):
    source = read("d,v\n2nd Oct 2024,3\n30 Sept 2024,1\n1st October 2024,2\n")
    assert source.labels[0] == [date(2024, 9, 30), date(2024, 10, 1), date(2024, 10, 2)]


def test_numbered_names_may_head_a_long_table_or_measurements(read):
    long = "V1,V2,V3\n" + "".join(f"{n // 3},{n % 3},{n}\n" for n in range(12))
    assert_array_equal(read(long).array, np.arange(12).reshape(4, 3))
    counts = pd.DataFrame(np.random.default_rng(0).poisson(9, (40, 3)), columns=["V1", "V2", "V3"])
    assert_array_equal(read(counts.to_csv(index=False)).array, counts)
