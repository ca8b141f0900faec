"""Dates as people spell them, and distances on the calendar."""

import re
from collections.abc import Sequence
from datetime import date

import numpy as np
import pandas as pd

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_ORNAMENT = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+|(?<=\d)(st|nd|rd|th)\b")
_WORD = re.compile(r"\d+|[^\W\d_]+")
_MOMENT = re.compile(
    r"(?P<day>.*?)(?:(?:,? +|t|:)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?"
    r" ?(?P<half>[ap]m)? ?(?:z|utc|gmt|(?P<zone>[+-]\d\d):?(?P<zone_minute>\d\d)?)?)?"
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T][\d:.]+)?")


def _month(word: str) -> int:
    """The number of a month that is given by its number, or by the start of its name."""
    named = [j for j, name in enumerate(_MONTHS, 1) if len(word) > 2 and name.startswith(word)]
    return named[0] if named else int(word)


def _year(word: str) -> int:
    if len(word) not in (2, 4):
        raise ValueError(word)
    return int(word) if len(word) == 4 else 1969 + (int(word) - 69) % 100


def _day(words: list[str], order: str) -> date:
    """One date, or the start of a quarter, month or week. `order` settles only what is open."""
    match words:
        case [year, "q", quarter] | ["q", quarter, year] if len(year) == 4:
            return date(int(year), 3 * int(quarter) - 2, 1)
        case [year, "w", week] if len(year) == 4:
            return date.fromisocalendar(int(year), int(week), 1)
        case [year, "m", month] | [year, month] if _is_year(year):
            return date(int(year), _month(month), 1)
        case [month, year] if _is_year(year):
            return date(int(year), _month(month), 1)
        case [year, month, day] if _is_year(year):
            return date(int(year), _month(month), int(day))
        case [month, day, year] if month.isalpha():
            return date(_year(year), _month(month), int(day))
        case [day, month, year] if month.isalpha():
            return date(_year(year), _month(month), int(day))
    part = dict(zip(order, words, strict=True))
    return date(_year(part["y"]), int(part["m"]), int(part["d"]))


def _is_year(word: str) -> bool:
    return len(word) == 4 and word.isdigit()


def _day_readings(texts: Sequence[str]) -> list[np.ndarray]:
    by_order, words = {}, [_WORD.findall(_ORNAMENT.sub("", text)) for text in texts]
    for order in ("dmy", "mdy", "ymd"):
        try:
            days = [_day(date_words, order).toordinal() - 1 for date_words in words]
            by_order[order] = np.datetime64(date.min, "us") + np.array(days, "timedelta64[D]")
        except (ValueError, OverflowError):
            continue
    if "dmy" in by_order and all("." in text for text in texts):  # no country writes 12.31.2024
        by_order.pop("mdy", None)
    spans = {order: np.ptp(days) for order, days in by_order.items()}
    if "ymd" in by_order and spans["ymd"] > min(spans.values()):  # its days were read as years
        del by_order["ymd"]
    return list({days.tobytes(): days for days in by_order.values()}.values())


def readings(texts: Sequence[str]) -> list[pd.DatetimeIndex]:
    """Each way to read all these texts as dates: none, one, or several as for 01/02/2024."""
    if all(map(_ISO.fullmatch, texts)):
        dates = pd.to_datetime(list(texts), format="ISO8601", errors="coerce")
        return [] if dates.hasnans else [dates]
    if not re.search(r"\d\D*\d", texts[0]) or (len(texts) > 1 and not readings(texts[:1])):
        return []
    if not any(":" in text for text in texts):
        return list(map(pd.DatetimeIndex, _day_readings([text.lower() for text in texts])))
    parts = pd.Series(texts, dtype=object).str.lower().str.extract(f"^{_MOMENT.pattern}$")
    if parts["day"].hasnans:
        return []
    codes, days = pd.factorize(parts["day"])
    number = parts.drop(columns=["day", "half"]).astype(float).fillna(0)
    hour = number["hour"].where(parts["half"].isna(), number["hour"] % 12)
    hour += 12 * (parts["half"] == "pm")
    seconds = 3600 * hour + 60 * number["minute"] + number["second"]
    zone = 60 * number["zone"] + np.copysign(number["zone_minute"], number["zone"])
    time, offset = pd.to_timedelta(seconds.to_numpy(), "s"), pd.to_timedelta(zone.to_numpy(), "min")
    local = [pd.DatetimeIndex(day[codes]) + time for day in _day_readings(list(days))]
    return [steadier(moments, moments - offset) for moments in local]


def from_digits(values: np.ndarray) -> pd.DatetimeIndex | None:
    """Numbers as dates, if all are like 20240131 or all like 202401."""
    for scale, spelling in ((10_000, "%Y%m%d"), (100, "%Y%m")):
        low, high = 1900 * scale, 2100 * scale
        if len(values) and low < values[0] < high:
            codes, distinct = pd.factorize(values)
            if ((low < distinct) & (distinct < high) & (distinct % 1 == 0)).all():
                text = distinct.astype(np.int64).astype(str)
                dates = pd.to_datetime(text, format=spelling, errors="coerce")
                return None if dates.hasnans else dates[codes]
    return None


def steadier(local: pd.DatetimeIndex, universal: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """The times with the longer common step: daily visits follow local time, hourly ones UTC."""

    def step(dates: pd.DatetimeIndex) -> int:
        return np.gcd.reduce(np.diff(dates.dropna().as_unit("us").asi8))

    return local if step(local) > step(universal) else universal


def without_zone(column: pd.Series) -> pd.Series:
    """Dates whose differences are the distances between them."""
    if not isinstance(column.dtype, pd.DatetimeTZDtype):
        return column
    dates = pd.DatetimeIndex(column)
    return pd.Series(steadier(dates.tz_localize(None), dates.tz_convert(None)), column.index)


def whole_months(dates: np.ndarray, starts: np.ndarray, cluster: np.ndarray) -> np.ndarray | None:
    """Each date's month as a number, if each cluster keeps to one day of the month.

    A month that is too short gives its last day. The first or last working day counts too.
    """
    days, months = dates.astype("datetime64[D]"), dates.astype("datetime64[M]")
    first = months.astype(days.dtype)
    last = (months + np.timedelta64(1, "M")).astype(days.dtype) - np.timedelta64(1, "D")
    usual = np.maximum.reduceat(days - first, starts)[cluster]
    keeps = (
        (days == np.minimum(first + usual, last)).all()
        or (days == np.busday_offset(first, 0, "forward")).all()
        or (days == np.busday_offset(last, 0, "backward")).all()
    )
    distinct = np.diff(months.astype(np.int64))[np.diff(cluster) == 0].all()
    return months.astype(float) if keeps and distinct else None
