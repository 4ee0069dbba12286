"""Functions that make factors, and indicators of their levels."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pyglmm.errors import PyglmmError, listing, suggestion
from pyglmm.formula.functions.arguments import (
    FALSE,
    TRUE,
    Functions,
    Memory,
    column,
    constants,
    elementwise,
    is_text,
    numeric,
    present,
    single,
    string,
    whole,
)
from pyglmm.formula.values import Factor, Numbers, Value, as_factor, cross, factor_of
from pyglmm.io.ids import label
from pyglmm.limits import check_memory


def to_factor(x: Value, levels: Value | None = None, labels: Value | None = None, ordered: Value = FALSE) -> Factor:
    if isinstance(labels, tuple) and [type(item) for item in labels] == [bool]:
        return to_factor(x, levels, ordered=labels)  # `ordered` may stand third
    factor = replace(as_factor(x).without_unused(), ordered=bool(single(ordered, "ordered")))
    if levels is not None:
        wanted = list(dict.fromkeys(label(level) for level in constants(levels)))
        if left_out := [level for level in factor.levels if level not in wanted]:
            raise PyglmmError(f"The levels leave out {listing(left_out)}. List every value of the column.")
        factor = factor.with_levels(wanted)
    return factor if labels is None else _relabelled(factor, labels)


def _relabelled(factor: Factor, labels: Value) -> Factor:
    """Give a factor's levels new labels. Levels that get the same label become one, and a single label is numbered."""
    names, count = [label(name) for name in constants(labels)], len(factor.levels)
    if len(names) == 1 < count:
        names = [f"{names[0]}{i + 1}" for i in range(count)]
    if len(names) != count:
        raise PyglmmError(f"There are {len(names)} labels for the {count} levels {listing(factor.levels)}.")
    return replace(factor, levels=names).with_levels(list(dict.fromkeys(names)))


def _relevel(x: Value, ref: Value) -> Factor:
    factor = as_factor(x)
    first = [factor.levels[position] for position in _positions(factor, ref)]
    return factor.with_levels(list(dict.fromkeys([*first, *factor.levels])))


def _interaction(*columns: Value, drop: Value = TRUE, sep: Value = (".",), memory: Memory) -> Factor:
    if not columns:
        raise PyglmmError("Give the factors to cross.")
    crossed = cross(*map(as_factor, columns), memory=memory)
    if sep == (".",):
        return crossed
    pasted, known = _paste(*columns, sep=sep), ~crossed.missing
    first = np.unique(crossed.codes[known], return_index=True)[1]
    if len(first) != len(pasted.levels):
        raise PyglmmError("With this sep, two combinations have one name. Choose another.")
    return pasted.with_levels([pasted.levels[code] for code in pasted.codes[known][first]])


def _cut(
    x: Value,
    breaks: Value,
    labels: Value | None = None,
    include_lowest: Value = FALSE,
    right: Value = TRUE,
    dig_lab: Value = (3,),
    ordered_result: Value = FALSE,
    *,
    memory: Memory,
) -> Value:
    values, closed_right, closed_end = column(x), single(right, "right"), single(include_lowest, "include.lowest")
    if "breaks" not in memory:
        memory["breaks"] = _breaks(values, breaks)
    ends = memory["breaks"]
    codes = ends.searchsorted(values, "left" if closed_right else "right") - 1
    if closed_end:
        codes = np.where((values == ends[0]) | (values == ends[-1]), codes.clip(0, len(ends) - 2), codes)
    codes[codes == len(ends) - 1] = -1
    if (outside := values[(codes < 0) & ~np.isnan(values)]).size:
        raise PyglmmError(
            f"The intervals from {ends[0]:g} to {ends[-1]:g} leave out {listing(np.unique(outside).tolist())}. Widen "
            "the breaks, with -Inf and Inf if need be. include.lowest = TRUE takes in a value on the outermost one."
        )
    if labels == FALSE:
        return Numbers.column(np.where(codes < 0, np.nan, codes + 1))
    names = _intervals(ends, whole(dig_lab, "dig.lab", most=17), bool(closed_right), bool(closed_end))
    factor = Factor(codes, names, bool(single(ordered_result, "ordered_result")))
    return factor if labels is None else _relabelled(factor, labels)


def _breaks(values: np.ndarray, breaks: Value) -> np.ndarray:
    """Read the breaks of `cut`. One number asks for that many equal intervals, the outer two slightly widened."""
    ends = np.sort(numeric(constants(breaks)))
    if len(ends) == 1:
        ends = np.linspace(present(values).min(), present(values).max(), whole(breaks, "breaks", least=2) + 1)
        ends[[0, -1]] += np.ptp(ends) * np.array([-0.001, 0.001])
    if len(ends) < 2 or not (ends[1:] > ends[:-1]).all():
        raise PyglmmError(f"The breaks must be distinct, and are {listing(ends.tolist())}.")
    return ends


def _intervals(ends: np.ndarray, digits: int, closed_right: bool, closed_end: bool) -> list[str]:
    """Name the intervals as R does, with as many digits as tell the breaks apart."""
    spellings = ([f"{end + 0:.{count}g}" for end in ends] for count in range(digits, 18))
    texts = next(spelt for spelt in spellings if len(set(spelt)) == len(spelt))
    texts = [{"inf": " Inf", "-inf": "-Inf"}.get(text, text) for text in texts]
    opening, closing = (list(bracket * (len(ends) - 1)) for bracket in ("(]" if closed_right else "[)"))
    if closed_end:
        opening[0], closing[-1] = "[", "]"
    return [f"{opening[i]}{texts[i]},{texts[i + 1]}{closing[i]}" for i in range(len(opening))]


def _find_interval(x: Value, vec: Value) -> Numbers:
    values, ends = column(x), np.sort(numeric(constants(vec)))
    return Numbers.column(np.where(np.isnan(values), np.nan, ends.searchsorted(values, "right")))


def _texts(value: Value) -> np.ndarray:
    """The label of each record, or None. A constant has one for all."""
    if isinstance(value, tuple):
        if len(value) != 1:
            raise PyglmmError("A column can be combined with one value, not with several.")
        return np.array([label(value[0]) if value[0] == value[0] else None], object)
    factor = as_factor(value)
    return np.array([*factor.levels, None], object)[factor.codes]


def _from_texts(texts: np.ndarray) -> Factor:
    return replace(factor_of(texts), from_text=True)


def _if_else(test: Value, yes: Value, no: Value) -> Value:
    if not is_text(yes) and not is_text(no):
        return elementwise(lambda t, a, b: np.where(np.isnan(t), t, np.where(t, a, b)), test, yes, no)
    chosen, missing = column(test), np.array([None])
    return _from_texts(np.where(np.isnan(chosen), missing, np.where(chosen, _texts(yes), _texts(no))))


def _paste(*parts: Value, sep: Value = (" ",)) -> Factor:
    """Join the parts as text. Where a part is missing, so is the whole."""
    if all(isinstance(part, tuple) for part in parts):
        raise PyglmmError("At least one part must be a column of the data.")
    between, each_row = string(sep, "sep"), zip(*np.broadcast_arrays(*map(_texts, parts)), strict=True)
    return _from_texts(np.array([None if None in row else between.join(row) for row in each_row], object))


def _respelt(x: Value, change: Callable[[str], str]) -> Factor:
    factor = as_factor(x)
    return _from_texts(np.array([*map(change, factor.levels), None], object)[factor.codes])


def _substr(x: Value, start: Value, stop: Value) -> Factor:
    first, last = whole(start, "start", most=10**6), whole(stop, "stop", most=10**6)
    return _respelt(x, lambda text: text[first - 1 : last])


def _positions(factor: Factor, levels: Value) -> Sequence[int]:
    """Find levels that are given by name in quotes, or by position from 1."""
    positions = []
    for level in constants(levels):
        if isinstance(level, str):
            if level not in factor.levels:
                raise PyglmmError(f"There is no level {level!r}. {suggestion(level, factor.levels)}")
            positions.append(factor.levels.index(level))
        elif level in range(1, len(factor.levels) + 1):
            positions.append(int(level) - 1)
        else:
            raise PyglmmError(
                f"There is no level number {level:g}: the levels are {listing(factor.levels)}. "
                "Give a position from 1, or a level's name in quotes."
            )
    if not positions:
        raise PyglmmError("Give at least one level.")
    return positions


def _at_level(x: Value, level: Value) -> Numbers:
    factor = as_factor(x)
    positions = _positions(factor, level)
    check_memory(
        30.0 * len(factor.codes) * len(positions), f"Indicators of {len(positions):,} levels", "Use the factor."
    )
    hits = factor.codes[:, None] == positions
    return Numbers.numbered(np.where(factor.missing[:, None], np.nan, hits))


FUNCTIONS: Functions = {
    "factor": to_factor,
    "as.factor": lambda x: replace(as_factor(x), from_text=False),
    "ordered": lambda x, levels=None, labels=None: to_factor(x, levels, labels, TRUE),
    "as.ordered": lambda x: replace(as_factor(x), ordered=True, from_text=False),
    "droplevels": lambda x: as_factor(x).without_unused(),
    "relevel": _relevel,
    "interaction": _interaction,
    "cut": _cut,
    "findInterval": _find_interval,
    **dict.fromkeys(("ifelse", "if_else", "np.where"), _if_else),
    "as.character": lambda x: _respelt(x, str),
    "tolower": lambda x: _respelt(x, str.lower),
    "toupper": lambda x: _respelt(x, str.upper),
    "substr": _substr,
    "paste": _paste,
    "paste0": lambda *parts: _paste(*parts, sep=("",)),
    "at.level": _at_level,
    "at.set": lambda x, level: Numbers.column(_at_level(x, level).values.max(axis=1)),
}
