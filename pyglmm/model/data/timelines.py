"""The order and the spacing of a factor's levels, where they are the times of `ar1` or `ante`."""

import numpy as np

from pyglmm.errors import listing, warn
from pyglmm.formula.design import Design
from pyglmm.formula.scope import Scope
from pyglmm.formula.syntax import Node
from pyglmm.formula.times import evenly_spaced, in_order, packed_dates, read_times
from pyglmm.formula.values import Factor, as_factor
from pyglmm.linalg.sparse import indicators


def time_design(node: Node, scope: Scope, spaced: bool) -> tuple[Design, np.ndarray]:
    """An indicator of each time, from first to last, and those times. `spaced` is whether their distances matter."""
    factor, times = ordered_times(node, scope, spaced, needed=np.ones(len(scope), bool))
    return Design(indicators(factor.codes, len(times)), [node.text + level for level in factor.levels]), times


def ordered_times(node: Node, scope: Scope, spaced: bool, needed: np.ndarray) -> tuple[Factor, np.ndarray]:
    """A factor whose levels are the times in order, and those times. Only the `needed` records must have one."""
    value = scope.measurement(node)
    if (absent := value.missing & needed).any():
        raise node.error(f"{node.text} is missing in {scope.rows(absent)}. Fill it in or remove those rows.")
    factor = scope.apply(node, as_factor, value)
    if isinstance(value, Factor) or value.logical:
        found = timeline(node, factor, scope, spaced)
        factor, times = factor.with_levels(list(found)), _values(found)
    else:
        codes, first = np.unique(factor.codes, return_index=True)
        times = value.values[first[codes >= 0], 0]
    if spaced and packed_dates(times):
        warn(
            f"{node.text} looks like dates written as numbers, such as {times[0]:.0f}, and was taken as numbers, which "
            "jump at the end of a month or a year. Convert it with pandas.to_datetime."
        )
    return factor, times


def timeline(node: Node, factor: Factor, scope: Scope, spaced: bool) -> dict[str, float]:
    """The time of each level, from first to last.

    The fitted data's times are remembered, and those of new data are put on the same scale.
    """
    memory = scope.memory.setdefault(f"times({node.text})", {})
    if "times" in memory:
        return _extended(memory["times"], node, factor)
    found = scope.conventions.timeline(factor, stacked=node.text == "trait" and "trait" not in scope.frame)
    memory["times"], used = found.times, set(factor.without_unused().levels)
    order = listing((level for level in found.times if level in used), 13)
    if found.doubt and len(used) > 2:
        warn(
            f"The times of {node.text} were taken in the order {order}, but {found.doubt}. To settle their order, give "
            f"them as numbers or dates, or write ordered({node.text}, levels = c(...))."
        )
    elif spaced and found.from_labels and not factor.from_text and not evenly_spaced(_values(found.times)):
        warn(
            f"The times of {node.text} are as far apart as their labels say: {order}. For equal steps between its "
            f"levels write as.numeric({node.text}), and to keep these distances as.character({node.text})."
        )
    return found.times


def _extended(known: dict[str, float], node: Node, factor: Factor) -> dict[str, float]:
    """Add the times of new labels. They must read like the fitted ones, which the fit must have spaced as they read."""
    new = [level for level in factor.levels if level not in known]
    if not new:
        return known
    before, read = read_times(list(known)), read_times([*known, *new])
    if before and read and (before.doubt or not read.doubt):
        times = rescaled(read.values[: len(known)], _values(known), read.values[len(known) :])
        if times is not None:
            return in_order([*known, *new], np.append(_values(known), times))
    raise node.error(
        f"The fitted data lacked the times {listing(new)}, and their labels do not say where they lie among "
        f"{listing(known)}. Remove those rows, or fit the times as numbers or dates."
    )


def rescaled(source: np.ndarray, target: np.ndarray, values: np.ndarray) -> np.ndarray | None:
    """The values under the change of origin and unit that takes `source` to `target`, or None if there is none."""
    slope = (target[-1] - target[0]) / (source[-1] - source[0])
    moved, others = (target[0] + slope * (times - source[0]) for times in (source, values))
    return others if np.abs(moved - target).max() <= 1e-6 * np.ptp(target) else None


def _values(times: dict[str, float]) -> np.ndarray:
    return np.array(list(times.values()))
