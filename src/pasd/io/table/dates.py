"""Labels that are dates, in any spelling that leaves no doubt."""

import re
from typing import Any

import pandas as pd

from pasd.io.table.cells import Cells

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
_CLOCK = r"(?:(?:T|,? +)\d\d?:\d\d.*)?"
_ISO = re.compile(rf"\d{{4}}([-/.])\d\d?\1\d\d?{_CLOCK}")
_NUMERIC = re.compile(
    rf"(?:\d\d?[-/]\d\d?[-/](?:\d\d)?|\d\d?\.\d\d?\.\d\d|\d\d\.\d\d\.)\d\d{_CLOCK}"
)
_NAMED = re.compile(
    rf"(?:[a-z]{{3,9}},? )?(?:\d\d?\w{{0,2}}\.?[- ]{_MONTH}|{_MONTH}\.? \d\d?\w{{0,2}})"
    rf"[.,]?[- ]\d\d(?:\d\d)?{_CLOCK}|{_MONTH}[- ]\d{{4}}|\d\d?/(?:19|20)\d\d",
    re.IGNORECASE,
)
_TIMES = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p", " %H:%M:%S%z")
_ZONE = re.compile(r":\d\d(\.\d+)? ?(Z|UTC|GMT|[-+]\d\d(:?\d\d)?)$")
_MOST = 0.75  # of the labels: the others are then mistakes, and not the sign of a column of codes


def is_date(text: str) -> bool:
    return any(pattern.fullmatch(text) for pattern in (_ISO, _NUMERIC, _NAMED))


def to_dates(texts: list[str], cells: Cells, date_format: str | None) -> list[Any] | None:
    """A date or a datetime for each text, or None if they are something else."""
    series = pd.Series(texts, dtype=object)
    stamps = _parse(series, date_format) if date_format else None
    if stamps is None or stamps.isna().all():
        if sum(map(is_date, texts)) < _MOST * len(texts):
            return None
        if date_format:
            raise cells.refusal(texts[0], f"does not fit `date_format` {date_format!r}; correct it")
        stamps = _recognise(series, cells)
        if stamps.notna().mean() < _MOST:
            return None
    if stamps.isna().any():
        raise cells.refusal(
            series[stamps.isna()].iloc[0],
            "is not a date like the others; correct or remove it, or give `date_format`",
        )
    moments = pd.DatetimeIndex(stamps)
    if not any(map(_ZONE.search, texts)):
        moments = moments.tz_localize(None)
    if moments.nanosecond.any():
        return list(moments)
    return list(moments.date if moments.is_normalized else moments.to_pydatetime())


def _recognise(texts: Any, cells: Cells) -> Any:
    stamps = _parse(texts, "ISO8601")
    rest = texts[stamps.isna()]
    numeric = rest[rest.map(_NUMERIC.fullmatch).notna()]
    worded = rest.drop(numeric.index)
    worded = worded[worded.map(is_date).astype(bool)]
    parts = [stamps.dropna(), _parse(worded, "mixed")]
    if len(numeric):
        parts.append(_day_or_month_first(numeric, cells))
    return pd.concat([part for part in parts if len(part)]).reindex(texts.index)


def _day_or_month_first(texts: Any, cells: Cells) -> Any:
    uniform = texts.str.replace(r"^(\d+)\D(\d+)\D", r"\1/\2/", regex=True)
    uniform = uniform.str.replace(r",?\s+|(?<=\d)T", " ", regex=True)
    by_day, by_month = _in_order(uniform, "%d/%m/"), _in_order(uniform, "%m/%d/")
    mark = texts.iloc[0].lstrip("0123456789")[0]
    if mark == "." or by_day.count() > by_month.count():  # no locale puts the month before a dot
        return by_day
    differing = (by_day != by_month) & by_day.notna() & by_month.notna()
    if by_day.count() == by_month.count() and differing.any():
        text = texts[differing].iloc[0]
        date, _, clock = uniform[differing].iloc[0].partition(" ")
        time = next((form for form in _TIMES[1:] if pd.notna(_parse(clock, form.strip()))), "")
        end = mark + ("%Y" if date[-4:].isdigit() else "%y") + time
        raise cells.refusal(
            text,
            "may have the day or the month first; "
            f"give `date_format` as '%d{mark}%m{end}' or '%m{mark}%d{end}'",
        )
    return by_month


def _in_order(texts: Any, order: str) -> Any:
    year = "%Y" if re.match(r"\d+/\d+/\d{4}", texts.iloc[0]) else "%y"
    stamps = _parse(texts, order + year)
    for time in _TIMES[1:]:
        if stamps.isna().any():
            stamps = stamps.combine_first(_parse(texts[stamps.isna()], order + year + time))
    return stamps


def _parse(texts: Any, form: str) -> Any:
    return pd.to_datetime(texts, format=form, errors="coerce", utc=True)
