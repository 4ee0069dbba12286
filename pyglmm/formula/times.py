"""The times that labels stand for: "12", "V12", "wk 2", dates, clock times, quarters, and names of months and days."""

import re
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np

from pyglmm.errors import listing
from pyglmm.formula.values import Factor

_NUMBER = re.compile(r"(\d+(?:\.\d+)?)")
_MONTHS = "january february march april may june july august september october november december"
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"

# The formats are for labels whose punctuation has become single spaces, and whose months have three letters.
_DAYS = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y")
_IN_DAYS = (*_DAYS, "%d %b", "%b %d")
_IN_MONTHS = ("%Y %m", "%m %Y", "%Y %b", "%b %Y", "%b %y")


class Times(NamedTuple):
    values: np.ndarray  # the time of each label, in any unit and from any origin
    doubt: str = ""  # a clause that says why the times might be others
    period: int = 0  # the interval after which the times repeat, as months do


class Timeline(NamedTuple):
    times: dict[str, float]  # of each level, from the first to the last
    doubt: str = ""  # a clause that says why the order might be another
    from_labels: bool = False  # whether the times were read from the labels, and are not mere positions

    @classmethod
    def of_positions(cls, levels: Sequence[str], doubt: str = "") -> "Timeline":
        return cls({level: float(position) for position, level in enumerate(levels)}, doubt)


def read_timeline(factor: Factor, stacked: bool) -> Timeline:
    """Give the time of each level. `stacked` is whether the levels are the traits, in the order of cbind().

    An order that the user declared is kept. An alphabetical one may be an accident, and gives way to the labels.
    """
    levels, read = list(factor.levels), read_times(factor.levels)
    alphabetical = not stacked and (factor.from_text or levels in (sorted(levels), sorted(levels, key=str.casefold)))
    if read is None:
        natural, letters = sorted(levels, key=natural_key), all(len(level) == 1 for level in levels)
        if not alphabetical or ((factor.ordered or letters) and natural == levels):
            return Timeline.of_positions(levels)
        return Timeline.of_positions(natural, "their labels do not say when they were")
    steps = np.diff(read.values)
    monotonic = (steps > 0).all() or (steps < 0).all()
    if not factor.from_text and (monotonic or (read.period and not alphabetical)):
        steps = np.abs(steps) if monotonic else steps % read.period
        return Timeline(in_order(levels, np.append(0.0, steps.cumsum())), from_labels=True)
    if not alphabetical:
        return Timeline.of_positions(levels, "" if factor.ordered else "their labels suggest another")
    doubt = "its categories are in alphabetical order" if factor.ordered else read.doubt
    return Timeline(in_order(levels, read.values), doubt, from_labels=True)


def in_order(levels: list[str], times: np.ndarray) -> dict[str, float]:
    return {levels[j]: float(times[j]) for j in np.argsort(times)}


def read_times(labels: Sequence[str]) -> Times | None:
    """Read labels as times. The result is None unless the labels are all of one form, and stand for distinct times."""
    texts = [label.strip().casefold() for label in labels]
    for reader in (_numbers, _names, _clock_times, _quarters, _dates, _numbered):
        if (times := reader(texts)) is not None:
            return times if len(set(times.values.tolist())) == len(texts) else None
    return None


def natural_key(label: str) -> list[str | float]:
    """Give a key that sorts text with the numbers in it by their size."""
    return [float(part) if i % 2 else part for i, part in enumerate(_NUMBER.split(label.casefold()))]


def evenly_spaced(times: np.ndarray) -> bool:
    """Whether the steps are equal, to within the difference between the lengths of months."""
    steps = np.diff(np.sort(times))
    return not len(steps) or bool(steps.max() <= 1.11 * steps.min())


def packed_dates(numbers: np.ndarray) -> bool:
    """Whether these look like 20240131 or 202401, and cross the end of a month or a year, where such numbers jump."""
    packed = r"(19|20)\d\d(0[1-9]|1[012])(0[1-9]|[12]\d|3[01])?"
    return all(re.fullmatch(packed, f"{number:.15g}") for number in numbers) and len(set(numbers // 100)) > 1


def _numbers(texts: list[str]) -> Times | None:
    try:
        values = np.array(texts, float)
    except ValueError:
        return None
    return Times(values) if np.isfinite(values).all() else None


def _position(text: str, names: str) -> int | None:
    """Find a name, which may be cut short, among those of the months or of the days."""
    return next((i for i, name in enumerate(names.split()) if len(text) >= 3 and name.startswith(text)), None)


def _names(texts: list[str]) -> Times | None:
    for names, period, cycle in ((_MONTHS, 12, "year"), (_WEEKDAYS, 7, "week")):
        positions = [_position(text.removesuffix("."), names) for text in texts]
        if None in positions:
            continue
        values = np.array(positions, float)
        calendar = np.sort(values)
        gaps = np.diff(calendar, prepend=calendar[-1] - period)
        if gaps[0] == gaps.max():
            return Times(values, period=period)
        wrapped = (values - calendar[gaps.argmax()]) % period
        doubt = f"they may or may not run over the end of a {cycle}"
        return Times(wrapped if evenly_spaced(wrapped) else values, doubt, period)
    return None


def _clock_times(texts: list[str]) -> Times | None:
    if not all(re.fullmatch(r"\d+:[0-5]\d(:[0-5]\d)?", text) for text in texts):
        return None
    return Times(np.array([sum(int(part) / 60**i for i, part in enumerate(text.split(":"))) for text in texts]))


def _quarters(texts: list[str]) -> Times | None:
    for pattern in (r"(?P<year>\d{4})\W*q(?P<quarter>[1-4])", r"q(?P<quarter>[1-4])\W*(?P<year>\d{4})"):
        found = [match for text in texts if (match := re.fullmatch(pattern, text))]
        if len(found) == len(texts):
            return Times(np.array([4.0 * int(match["year"]) + int(match["quarter"]) for match in found]))
    return None


def _dates(texts: list[str]) -> Times | None:
    """Read labels as dates. Where several formats fit, as with 01/02/2024, the one with the smallest gaps is taken."""
    split = [re.fullmatch(r"(.*?)(?:[ t](\d\d?:[\d:]+)z?)?", text, re.DOTALL) for text in texts]
    plain = [" ".join(_date_parts(match[1])) for match in split if match]
    clock, readings = _clock_times([match[2] or "0:00" for match in split if match]), []
    if clock is None:
        return None
    for form in (*_IN_MONTHS, *_IN_DAYS):
        try:
            dates = [_date(text, form) for text in plain]
        except ValueError:
            continue
        if form in _IN_MONTHS:
            readings.append(np.array([12.0 * date.year + date.month for date in dates]))
        else:
            readings.append(np.array([date.toordinal() for date in dates]) + clock.values / 24)
    if not readings:
        return None
    steps = [(reading - reading.min()) / np.diff(np.unique(reading)).min(initial=np.inf) for reading in readings]
    best = int(np.argmin([step.max() for step in steps]))
    agree = all(np.allclose(step, steps[best], rtol=0.11) for step in steps)
    return Times(readings[best], "" if agree else f"dates such as {listing(texts, 2)} can be read in several ways")


def _date_parts(text: str) -> list[str]:
    parts = re.findall(r"\d+|[^\W\d_]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", " ", text))
    return [part if _position(part, _MONTHS) is None else part[:3] for part in parts]


def _date(text: str, form: str) -> datetime:
    """Read a date. One without a year is put in a leap year, which has every day."""
    return datetime.strptime(text, form) if "%y" in form.lower() else datetime.strptime(f"{text} 2000", f"{form} %Y")


def _numbered(texts: list[str]) -> Times | None:
    """Read labels that differ only in one number. A hyphen before it is a minus sign, unless every label has one."""
    split = [_NUMBER.split(text) for text in texts]
    if len({len(parts) for parts in split}) > 1:
        return None
    varying = [i for i in range(1, len(split[0]), 2) if len({float(parts[i]) for parts in split}) > 1]
    if len(varying) != 1:
        return None
    (place,) = varying
    words = {tuple(map(_stem, parts[::2])) for parts in split}
    negative = np.array([parts[place - 1].endswith(("-", "−")) for parts in split])
    signs = np.where(negative & ~negative.all(), -1, 1)
    return Times(signs * np.array([parts[place] for parts in split], float)) if len(words) == 1 else None


def _stem(text: str) -> str:
    """Give a word's letters, without the ending of a plural or of an ordinal number."""
    return re.sub(r"[\W_]", "", re.sub(r"^(st|nd|rd|th)\b", "", text)).removesuffix("s")
