"""Time as (period, time within it), and back to the table's own rows."""

import pickle
from datetime import date, time, timedelta

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal


def log(times, form="%Y-%m-%d %H:%M"):
    """The readings count the rows."""
    texts = times.strftime(form) if hasattr(times, "strftime") else times
    return "time,v\n" + "".join(
        f'"{t}",{n}\n' if "," in str(t) else f"{t},{n}\n" for n, t in enumerate(texts)
    )


def padded(count, before, shape):
    array = np.full(np.prod(shape), np.nan)
    array[before : before + count] = np.arange(count)
    return array.reshape(shape)


HOURS = pd.date_range("2024-01-30 18:00", periods=60, freq="h")
FORMS = [
    *("%Y-%m-%dT%H:%M:%S", "%Y/%m/%d %H:%M", "%d.%m.%Y %H.%M", "%d/%m/%Y %H:%M", "%c"),
    *("%m/%d/%y %I:%M %p", "%d-%b-%Y %H:%M:%S", "%Y%m%d%H", "%H:%M %d.%m.%Y", "%y-%m-%d %H:%M"),
    *("%Y-%m-%d %H:%M:%S.000Z", "%Y-%m-%dT%H:%M+05:30", "%a, %d %B %Y %H:%M", "%Y-%m-%d_%H-%M"),
]
SPELLED = {form: list(HOURS.strftime(form)) for form in FORMS} | {
    "no zeros": [f"{t.month}/{t.day}/{t.year} {t.hour}:00" for t in HOURS],
    "seconds": [int(t.timestamp()) for t in HOURS],
    "milliseconds": [1000 * int(t.timestamp()) for t in HOURS],
    "serial": [f"{45321 + (18 + n) / 24:.4f}".rstrip("0").rstrip(".") for n in range(60)],
}


@pytest.mark.parametrize("name", SPELLED)
def test_an_absent_time_is_a_gap_and_comes_back_in_the_same_spelling(read, written, name):
    lines = log(SPELLED[name]).splitlines()
    source = read("\n".join(lines[:34] + lines[35:]), period="day")
    expected = padded(60, 18, (4, 24))
    expected[expected == 33] = np.nan
    assert_array_equal(source.array, expected)
    assert source.axes == ("day", "time_of_day")
    assert (source.labels[0][0], source.labels[1][18]) == (date(2024, 1, 30), time(18))
    assert written(source, padded(60, 18, (4, 24))) == lines


def test_weeks_start_on_monday(read):
    source = read(log(pd.date_range("2024-01-03", periods=17), "%Y-%m-%d"), period="week")
    assert_array_equal(source.array, padded(17, 2, (3, 7)))
    assert (source.labels[0][0], source.labels[1][::6]) == (date(2024, 1, 1), ["Mon", "Sun"])


def test_march_is_in_line_in_leap_years_and_no_false_day_is_written(read, written):
    text = log(pd.date_range("2023-01-01", "2024-12-31"), "%Y-%m-%d")
    source = read(text, period="year")
    assert source.labels[0] == [2023, 2024]
    assert source.labels[1][59:61] == ["29 Feb", "01 Mar"]
    assert_array_equal(source.array[:, 59:61], [[np.nan, 59], [424, 425]])
    assert written(source) == text.splitlines()


@pytest.mark.parametrize(
    ("frequency", "form", "slots", "before"),
    [
        *(("MS", form, 12, 3) for form in ("%Y-%m-%d", "%Y-%m", "%b-%y", "%B %Y", "%Y%m")),
        ("ME", "%d.%m.%Y", 12, 3),
        ("QE", "%Y-%m-%d", 4, 1),
    ],
)
def test_months_and_quarters_fold_into_years(read, written, frequency, form, slots, before):
    lines = log(pd.date_range("2019-04", periods=2 * slots, freq=frequency), form).splitlines()
    source = read("\n".join(lines[:6] + lines[7:]), period="year")
    whole = padded(2 * slots, before, (3, slots))
    assert_array_equal(source.array, np.where(whole == 5, np.nan, whole))
    assert written(source, whole) == lines


def test_weekly_readings_fold_into_years(read):
    source = read(log(pd.date_range("2021-01-03", "2023-12-31", freq="W")), period="year")
    assert source.array.shape == (3, 53)
    assert_array_equal(source.array[:, 0], [0, 52, 104])


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/New_York", "Australia/Sydney"])
@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M", "%Y-%m-%d %H:%M%z"])
def test_days_follow_the_wall_clock_through_both_changes(read, written, zone, form):
    times = pd.date_range("2024-03-01", "2024-11-10 23:00", freq="h", tz=zone)
    text = log(times, form)
    source = read(text, period="day")
    local = pd.Series(np.arange(len(times))).groupby([times.date, times.hour]).mean().unstack()
    assert_array_equal(source.array, local)
    assert (np.isnan(source.array).sum(), source._facts["rows averaged"]) == (1, "2")
    assert written(source) == text.splitlines()


def test_spring_alone_makes_no_row_but_another_absent_hour_does(read, written):
    times = pd.date_range("2024-03-30", periods=71, freq="h", tz="Europe/Berlin")
    assert len(written(read(log(times), period="day"))) == 72
    aware = written(read(log(times.delete(27), "%Y-%m-%d %H:%M%z"), period="day"))
    assert (len(aware), aware[28]) == (72, "2024-03-31 04:00+0200,-1")


def test_a_repeat_that_no_clock_explains_is_refused(read):
    with pytest.raises(ValueError, match=r"duplicate of line 5.*`step` such as '1h'"):
        read(log(HOURS.insert(3, HOURS[3])), period="day")


UNEVEN = """when,site,size,v
2024-05-01 07:58,a,50,1.0
2024-05-01 08:04,a,50,2.0
2024-05-01 08:31,a,50,3
2024-05-01 08:01,b,70,4
2024-05-01 08:59,b,70,5
2024-05-01 09:02,b,70,NA
"""


def test_readings_go_to_the_nearest_step_and_keep_their_rows(read, written):
    source = read(UNEVEN, step=timedelta(minutes=30), index=["when", "site"], variable="v")
    assert_array_equal(source.array, [[1.5, 4], [3, np.nan], [np.nan, 5]])
    assert source._facts["rows averaged"] == "4"
    lines = UNEVEN.replace("NA", "5").splitlines()
    lines.insert(4, "2024-05-01 09:00,a,50,-1")
    lines.insert(6, "2024-05-01 08:30,b,70,-1")
    assert written(pickle.loads(pickle.dumps(source))) == lines
    source.array[0, 0] = 9
    assert [line[-2:] for line in written(source)[1:3]] == [",9", ",9"]


def test_sensors_with_clocks_of_their_own_are_an_axis_and_need_a_step(read):
    rng = np.random.default_rng(0)
    times = HOURS.repeat(3) + pd.to_timedelta(rng.permutation(180) - 90, "s")
    frame = pd.DataFrame({"time": times, "sensor": [*"abc"] * 60, "v": np.arange(180) // 3})
    for numbered in frame, frame.assign(sensor=[7, 8, 9] * 60):
        text = numbered.to_csv(index=False)
        with pytest.raises(ValueError, match=r"'sensor'.*`step`"):
            read(text, period="day")
        array = read(text, period="day", step="1h").array
        assert_array_equal(array, np.stack([padded(60, 18, (4, 24))] * 3, -1))


def test_nights_and_weekends_that_never_have_a_row_are_left_out(read, written):
    times = pd.date_range("2024-01-08 09:00", periods=8 * 20, freq="bh")
    text, whole = log(times.delete(12)), np.arange(160.0).reshape(20, 8)
    expected = np.where(whole == 12, np.nan, whole - (whole > 12))
    assert_array_equal(read(text, period="day").array, expected)
    assert_array_equal(read(text, period=8).array, expected)
    assert_array_equal(read(text, period="week").array, expected.reshape(4, 40))
    assert len(written(read(text, period="day"))) == 161


def test_a_number_of_rows_folds_any_table(read, written):
    grid = "".join(f"{n}.5,{-n}.5\n" for n in range(1, 8))
    source = read(grid, period=3)
    assert_array_equal(source.array[..., 0], padded(7, 0, (3, 3)) + 1.5)
    assert written(source) == grid.splitlines()
    source = read(
        "site,step,v\n" + "".join(f"a,{10 * n},{n}\n" for n in (0, 1, 2, 4, 5)), period="2"
    )
    assert source.axes == ("site", "period", "time_of_period")
    assert_array_equal(source.array, [[[0, 1], [2, np.nan], [4, 5]]])
    assert written(source)[4] == "a,30,-1"


@pytest.mark.parametrize(
    "columns",
    [
        {"Date": "%d/%m/%Y", "Time": "%H.%M.%S"},
        {"clock": "%I:%M %p", "day": "%Y-%m-%d"},
        {"date": "%Y-%m-%d", "hour": "%H"},
        {"year": "%Y", "month": "%m", "day": "%d", "hour": "%H"},
    ],
)
def test_several_columns_make_one_time(read, written, columns):
    frame = pd.DataFrame({name: HOURS.strftime(form) for name, form in columns.items()})
    frame["v"] = range(60)
    source = read(frame.drop(9).to_csv(index=False), period="day")
    whole = padded(60, 18, (4, 24))
    assert_array_equal(source.array, np.where(whole == 9, np.nan, whole))
    assert written(source, whole) == frame.to_csv(index=False).splitlines()


def test_the_hour_24_ends_its_day(read):
    rows = [f"2024-01-0{1 + n // 24},{n % 24 + 1:02}:00,{n}\n" for n in range(48)]
    assert_array_equal(
        read("date,time,v\n" + "".join(rows), period="day").array, padded(48, 1, (3, 24))
    )


def test_new_rows_take_their_place_when_the_newest_comes_first(read, written):
    lines = ["t,site,v", *(f"{t},{site},1" for t in HOURS[::-1] for site in "zab")]
    absent = {5, 10, 11, 12}
    source = read("\n".join(x for n, x in enumerate(lines) if n not in absent), period="day")
    assert written(source, np.ones(source.array.shape)) == lines


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (log(HOURS), {"period": "fortnight"}, "`period` must be"),
        (log(HOURS), {"period": 1}, "`period` must be"),
        (log(HOURS), {"period": 60}, "does not fold"),
        (log(HOURS), {"step": "30"}, "`step` must be"),
        (log(HOURS), {"step": "-1h"}, "`step` must be"),
        (log(HOURS), {"period": "day", "step": "7h"}, "does not divide a day"),
        (log(HOURS), {"step": "1ms"}, "limit of 100 steps"),
        (log(HOURS.insert(60, pd.Timestamp("2204-01-01"))), {"period": "day"}, "2204.*wrong date"),
        (log(HOURS + pd.to_timedelta(np.arange(60) ** 2 % 7, "m")), {"period": "day"}, "'1h'"),
        (log(pd.date_range("2024", periods=9)), {"period": "day"}, "step of 1day"),
        (log(["x1", "x2", "x3"]), {"period": "day"}, "no column of dates.*'x1'"),
    ],
    ids=lambda value: "" if len(value) > 30 else None,
)
def test_what_cannot_be_folded_names_the_cause(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)
