"""Dates and times as text, in any spelling that leaves no doubt.

A text gives away its `strptime` format, but for the order of day, month and year. pandas parses
each order, and the column as a whole decides between them.
"""

import re
from collections.abc import Sequence
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pasd._types import Array
from pasd.io.request import Refusal
from pasd.io.table.column import Column, Table

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
_DAY = re.compile(
    r"\d{4}([-/.])\d\d?\1\d\d?|\d{4}年\d\d?月\d\d?日"
    r"|(\d\d?[-/]\d\d?[-/](\d\d)?|\d\d?\. ?\d\d?\. ?\d\d|\d\d\.\d\d\.)\d\d|\d\d?/(19|20)\d\d"
    rf"|\d\d?\w{{0,2}}\.?[- /]?{_MONTH}[.,]?[- /]?\d\d(\d\d)?"
    rf"|{_MONTH}\.?[- /]\d\d?\w{{0,2}}[.,]?[- /]\d\d(\d\d)?"
    rf"|\d{{4}}[- /]{_MONTH}[- /]\d\d?|{_MONTH}[- ]\d{{4}}",
    re.IGNORECASE,
)
_SHORT_MONTH = re.compile(rf"{_MONTH}-\d\d", re.IGNORECASE)  # as Excel shows a month
_CLOCK = re.compile(
    r"(?<!\d)\d\d?(:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?| ?[ap]m$)|(?<=\d[ T_])\d\d?([.h-]\d\d){1,2}$",
    re.IGNORECASE,
)
_AROUND = re.compile(
    r"^(?i:mon|tue|wed|thu|fri|sat|sun)[a-zA-Z]*,? |(,? +(at )?|T|_)?\0( [A-Z]{3,4})?"
)
_ZONE = re.compile(r"(?<=:\d\d)((?:\.\d+)?)( ?(?:Z|UTC|GMT|(?:UTC|GMT)?([-+])(\d\d):?(\d\d)?))$")
_SPAN = re.compile(r"(.*?(\d\d?):(\d\d)(?::\d\d)?)( ?[-–] ?| to )(.*[ T])?(\d\d?):(\d\d)(?::\d\d)?")
_END_OF_DAY = r"(?<=[ T])24(?=[:.]00(?:[:.]00)?$)"
_WORDS = {
    name.lower(): code
    for code, names in {
        "%B": "January February March April May June July August September October November "
        "December",
        "%b": "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec",
        "%A": "Monday Tuesday Wednesday Thursday Friday Saturday Sunday",
        "%a": "Mon Tue Wed Thu Fri Sat Sun",
    }.items()
    for name in names.split()
}
_MOST = 0.75  # of the labels: the others are then mistakes, and not the sign of a column of codes
_SAMPLE, _MOST_FORMS = 200, 12
_NEAR_FUTURE = 10  # years


class Span(NamedTuple):
    """How the end of each row's time is written: after this `dash`, and with a date or without."""

    dash: str
    length: np.timedelta64
    is_dated: bool


class Dates(NamedTuple):
    """For each text: the time on the wall, and any `zones` as written and as `offsets` from UTC."""

    wall: Any
    form: str
    zones: Array | None = None
    offsets: Array | None = None
    span: Span | None = None


def is_date(text: str) -> bool:
    text = span[1] if (span := _SPAN.fullmatch(text)) else text
    rest = _AROUND.sub("", _CLOCK.sub("\0", _ZONE.sub(r"\1", text), 1))
    return bool(_DAY.fullmatch(" ".join(rest.split())))


def to_dates(table: Table, column: Column, form: str | None, prefix: str = "") -> Dates | None:
    """The column's distinct texts as dates, or None if they are something else.

    `form` is the user's format, and `prefix` a date to put before a time of day.
    """
    sample = [prefix + text for text in column.sample[:: len(column.sample) // _SAMPLE + 1]]
    dated = bool(sample) and sum(map(is_date, sample)) >= _MOST * len(sample)
    short = bool(sample) and all(map(_SHORT_MONTH.fullmatch, sample))
    if not (
        dated or short or (form and _parse_given(_without_ends(sample)[0], form).wall.notna().any())
    ):
        return None
    texts, span = _without_ends([prefix + text for text in column.texts])
    if form:
        dates = _parse_given(texts, form)
        if dates.wall.isna().all():
            problem = f"does not fit `date_format` {form!r}; correct it"
            raise table.refusal(column, column.sample[0], problem)
    else:
        bare, zones, offsets = _without_zones(texts)
        dates = Dates(*_best_order(table, column, bare), zones, offsets)
        months = dates.wall.dt.year * 12 + dates.wall.dt.month
        days_of_a_month = short and months.max() - months.min() > 2 * len(texts)
        if dates.wall.notna().sum() < _MOST * len(set(texts) - {""}) or days_of_a_month:
            return None
    for number in np.flatnonzero(dates.wall.isna())[:1]:
        problem = "is not a date like the others; correct or remove it, or give `date_format`"
        raise table.refusal(column, column.texts[number], problem)
    return dates._replace(span=span)


def spelled_like(times: Any, form: str, examples: Sequence[str], own: Any) -> list[str]:
    """`times` in this format, with zeros left out as in the `examples` of the times `own`."""

    def spell(times: Any, unpadded: str, pad: str, surplus: int) -> list[str]:
        marked = re.sub(f"%[{unpadded}_]", "\x01\\g<0>", form).replace("%f", "%f\x02")
        marked = marked.replace("%z", "+0000")  # such times were taken in UTC
        marks = re.compile(rf"\x01|\d{{{surplus}}}\x02")
        texts = pd.DatetimeIndex(times).strftime(marked)
        return [marks.sub("", text.replace("\x010", pad)) for text in texts]

    def fits(style: tuple[str, str, int]) -> int:
        return sum(map(str.startswith, examples, spell(own, *style)))

    styles = product(
        ("", "HI", "d", "dm", "dmHI"), ("", " "), (0, 3, 4, 5) if "%f" in form else [0]
    )
    return spell(times, *max(styles, key=fits))


def _without_ends(texts: list[str]) -> tuple[list[str], Span | None]:
    """Return the starts, if the texts are spans such as 07:00-08:00.

    That could be an offset from UTC, but an offset does not move with the time.
    """
    if not texts or not _SPAN.fullmatch(texts[0]):
        return texts, None
    spans = [match for text in texts if (match := _SPAN.fullmatch(text))]
    starts, ends = (np.array([60 * int(m[k]) + int(m[k + 1]) for m in spans]) for k in (2, 6))
    lengths, (dash, date) = (ends - starts - 1) % 1440 + 1, spans[0].group(4, 5)
    moves = (
        np.ptp(starts) > 0 and np.ptp(ends) > 0 and (lengths.max() <= 720 or not np.ptp(lengths))
    )
    if len(spans) < len(texts) or not (moves or date or dash.strip(" ") != "-" or dash == " - "):
        return texts, None
    length = np.timedelta64(int(np.median(lengths)), "m")
    return [match[1] for match in spans], Span(dash, length, bool(date))


def _without_zones(texts: list[str]) -> tuple[list[str], Array | None, Array | None]:
    found = list(map(_ZONE.search, texts))
    if not any(found):
        return texts, None, None
    minutes = [int(f"{m[3]}{60 * int(m[4]) + int(m[5] or 0)}") if m and m[3] else 0 for m in found]
    bare = [text[: m.start(2)] if m else text for text, m in zip(texts, found, strict=True)]
    return bare, np.array([m[2] if m else "" for m in found], object), np.array(minutes, "m8[m]")


def _parse_given(texts: list[str], form: str) -> Dates:
    bare, zones, offsets = _without_zones(texts)
    if unknown := re.search(r"%[^aAbBcdfGHIjmMpSuUVwWxXyYzZ%]", form.replace("%%", "")):
        raise Refusal(f"`date_format` has the unknown code {unknown[0]!r}; use those of strptime")
    if zones is not None:
        form = re.sub(r" ?(%z|%Z|Z|UTC|GMT|[-+][\d:]+)$", "", form)
    return Dates(_parse(pd.Series(bare, dtype=object), form), form, zones, offsets)


def _parse(texts: Any, form: str) -> Any:
    stamps = pd.to_datetime(texts, format=form, errors="coerce", utc=True).dt.tz_localize(None)
    if "%y" in form and stamps.notna().any():
        stamps = _in_one_stretch(stamps)
    failed = texts[stamps.isna()]
    if len(late := failed[failed.str.contains(_END_OF_DAY)]):
        midnights = _parse(late.str.replace(_END_OF_DAY, "00", regex=True), form)
        stamps = stamps.combine_first(midnights + pd.Timedelta(days=1))
    return stamps


def _in_one_stretch(stamps: Any) -> Any:
    """Give years of two digits the centuries that keep them together, and not far in the future."""
    now, years = pd.Timestamp.now().year, stamps.dt.year
    short = np.unique(years.dropna() % 100).astype(int)
    gaps = np.diff(short, prepend=short[-1] - 100)
    first = 2000 + (short[gaps.argmax()] if gaps.max() > 1 else (now + 1) % 100)
    wanted = first + (years - first) % 100
    wanted -= 100 * (first > now + _NEAR_FUTURE or wanted.max() > now + 5 * _NEAR_FUTURE)
    for shift in set((wanted - years).dropna()) - {0}:
        stamps = stamps.mask(wanted - years == shift, stamps + pd.DateOffset(years=int(shift)))
    return stamps


def _best_order(table: Table, column: Column, bare: list[str]) -> tuple[Any, str]:
    texts = pd.Series(bare, dtype=object)
    parsed = cache(lambda form: _parse(texts, form))

    def reading(order: str) -> tuple[Any, str]:
        """Spellings may be mixed, so what one format leaves gives the next."""
        stamps, forms = pd.Series(pd.NaT, texts.index, "M8[us]"), list[str]()
        while len(forms) < _MOST_FORMS:
            left = (_form_of(text, order) for text in texts[stamps.isna()][:_SAMPLE] if text)
            if (form := next((form for form in left if form and form not in forms), None)) is None:
                break
            stamps = stamps.combine_first(parsed(form)) if forms else parsed(form)
            forms.append(form)
        worded = texts[stamps.isna()]
        worded = worded[worded.str.contains(_MONTH, case=False)]  # such as Sept
        if len(worded := worded[worded.map(is_date).astype(bool)]):
            stamps = stamps.combine_first(_parse(worded, "mixed"))
        return stamps, max(forms, key=lambda form: parsed(form).count(), default="%Y-%m-%d")

    by_day, by_month, by_year = reading("dmy"), reading("mdy"), reading("ymd")
    dotted = by_day[1].startswith("%d.")  # no locale puts the month before a dot
    readings = [by_day] if dotted else [by_day, by_month]
    most = max(stamps.count() for stamps, _ in readings)
    readings = [one for one in readings if one[0].count() == most]
    if by_year[0].count() > most:
        return by_year
    if 0 < by_year[0].count() == most and all(
        _is_less_likely(one[0], by_year[0]) for one in readings
    ):
        if _is_in_order(by_year[0]) and not any(_is_in_order(one[0]) for one in readings):
            return by_year
        readings.append(by_year)
    (stamps, form), *rivals = readings
    for other, other_form in rivals:
        for number in np.flatnonzero((stamps - other).abs() > pd.Timedelta(0))[:1]:
            forms = " or ".join(dict.fromkeys(repr(form) for _, form in readings))
            first = "year" if other_form.startswith("%y") else "month"
            problem = f"may have the day or the {first} first; give `date_format` as {forms}"
            raise table.refusal(column, column.texts[number], problem)
    return stamps, form


def _is_less_likely(year_last: Any, year_first: Any) -> bool:
    """Days read as years scatter the dates over decades."""
    on_boundaries = (year_last.dt.is_month_start | year_last.dt.is_month_end).all()
    spans = [np.ptp(stamps.dropna().to_numpy("M8[s]")) for stamps in (year_last, year_first)]
    return bool(spans[0] > 2 * spans[1] and not on_boundaries)


def _is_in_order(stamps: Any) -> bool:
    return bool(stamps.is_monotonic_increasing or stamps.is_monotonic_decreasing)


def _form_of(text: str, order: str) -> str | None:
    """The format of this text, if the fields that do not speak for themselves are in this order."""
    if not is_date(text) and not _SHORT_MONTH.fullmatch(text):
        return None
    clock = match[0] if (match := _CLOCK.search(text)) else ""
    parts = iter(["%I" if clock[-1:] in ("m", "M") else "%H", "%M", "%S", "%f"])
    day = _CLOCK.sub("\0", text, 1)
    clock = re.sub(r"(?i)[ap]m", "%p", re.sub(r"\d+", lambda _: next(parts), clock))

    lengths = list(map(len, re.findall(r"\d+", day)))
    fields = ["%y", "%m", "%d"] if lengths[0] == 4 else [f"%{field}" for field in order]
    if month := re.search(_MONTH, day, re.IGNORECASE):
        if month[0].lower() not in _WORDS:
            return None
        fields.remove("%m")
    if len(fields) > len(lengths):
        fields.remove("%d")
    if 4 in lengths:
        fields.remove("%y")
        fields.insert(lengths.index(4), "%Y")
    day = re.sub(r"[A-Za-z]+", lambda word: _WORDS.get(word[0].lower(), word[0]), day)
    return re.sub(r"\d+", lambda _: fields.pop(0), day).replace("\0", clock)
