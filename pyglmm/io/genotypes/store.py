"""Genotypes in one byte each."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError, listing, warn
from pyglmm.io.ids import as_ids

ABSENT = 255  # the code of a missing call
_TOP = 254
_CHUNK = 2_000_000  # genotypes that are handled as floats at a time
_DESCRIPTION = {"chromosome": "", "position": np.nan, "counted": "", "other": ""}


@dataclass(frozen=True, eq=False)
class Genotypes:
    """The result of `read_genotypes`.

    `markers` is a frame indexed by name, with the `chromosome`, the `position`, the `counted` and the `other` allele
    where the file gave them, the `mean` and `variance` of the genotypes, and the number of `missing` calls. `dropped`
    lists the monomorphic markers in the same way.
    """

    ids: pd.Index
    markers: pd.DataFrame
    dropped: pd.DataFrame
    codes: np.ndarray  # markers × ids
    steps: np.ndarray  # a genotype less its marker's mean is (code - centre) × step
    centres: np.ndarray
    gaps: np.ndarray  # the codes of the dropped markers, which show their missing calls

    def __repr__(self) -> str:
        return (
            f"<Genotypes of {len(self.ids):,} ids at {len(self.markers):,} markers; {self.markers['missing'].sum():,} "
            f"missing calls imputed, {len(self.dropped):,} monomorphic markers dropped>"
        )

    def centred(self, markers: Any = slice(None)) -> np.ndarray:
        """Markers × ids, as floats less each marker's mean. A missing call is 0."""
        codes = self.codes[markers]
        return np.where(codes == ABSENT, 0.0, (codes - self.centres[markers, None]) * self.steps[markers, None])

    def chunks(self) -> Iterator[slice]:
        return chunks(len(self.markers), len(self.ids))

    @cached_property
    def extent(self) -> tuple[float, float]:
        """The least and the greatest genotype."""
        tops = [np.where(self.codes[own] == ABSENT, 0, self.codes[own]).max(axis=1) for own in self.chunks()]
        low = self.markers["mean"].to_numpy() - self.centres * self.steps
        ends = np.concatenate([low, low + np.concatenate([[], *tops]) * self.steps, self.dropped["mean"]])
        return np.fmin.reduce(ends).round(6) + 0, np.fmax.reduce(ends).round(6) + 0

    def to_frame(self) -> pd.DataFrame:
        """Ids × markers, with missing calls imputed. It takes eight times the memory."""
        return pd.DataFrame(self.centred().T + self.markers["mean"].to_numpy(), self.ids, self.markers.index)


def chunks(markers: int, ids: int) -> Iterator[slice]:
    width = max(_CHUNK // max(ids, 1), 1)
    return (slice(start, min(start + width, markers)) for start in range(0, markers, width))


def _faults(names: pd.Index) -> str:
    if names.hasnans or names.empty:
        return (
            f"Fill in number {listing((np.flatnonzero(names.isna()) + 1).tolist())}."
            if len(names)
            else "There are none."
        )
    return f"Check {listing(names[names.duplicated()].unique())}."


def _count(mask: np.ndarray) -> np.ndarray:
    """The true cells in each row. Eight are counted at a time, which is several times faster than a sum."""
    return np.bitwise_count(np.packbits(mask, axis=1)).sum(axis=1, dtype=np.int64)


class Packer:
    """Takes the genotypes in blocks of markers × ids."""

    def __init__(self, ids: Iterable[Any], what: str) -> None:
        self.ids, self.what = pd.Index(as_ids(list(ids)), dtype=object, name="id"), what
        if not len(self.ids) or self.ids.hasnans or self.ids.has_duplicates:
            raise PyglmmError(f"In {what}, each individual needs an id of its own. {_faults(self.ids)}")
        self.codes: list[np.ndarray] = []
        self.statistics: list[np.ndarray] = []
        self.rounding = 0.0

    def add_calls(self, calls: np.ndarray) -> None:
        """Add whole numbers from 0 to 2 as bytes, with ABSENT for a missing call. This is much faster than floats."""
        low, absent = calls.min(axis=1), calls == ABSENT
        codes = np.subtract(calls, low[:, None], order="C")
        missing = _count(absent)
        if missing.any():
            codes |= absent * np.uint8(ABSENT)
        ones, twos = _count(codes == 1), _count(codes == 2)
        span, steps = np.where(twos > 0, 2.0, ones > 0), np.ones(len(calls))
        self._keep(codes, np.where(low == ABSENT, np.nan, low), span, steps, ones + 2 * twos, ones + 4 * twos, missing)

    def add(self, values: np.ndarray) -> None:
        """Add floats, with NaN for a missing call."""
        absent = np.isnan(values)
        ones, twos = values == 1, values == 2
        if (absent | ones | twos | (values == 0)).all():
            self.add_calls(absent * np.uint8(ABSENT) + ones + twos * np.uint8(2))
            return
        low, high = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
        span, shifted = np.nan_to_num(high - low), np.where(absent, 0, values - low[:, None])
        steps, open_ = np.where(span > 0, span / _TOP, 1), np.arange(len(values))
        for step in (1, 0.01):  # counts, and dosages with two decimals, are kept exactly
            scaled = shifted[open_] / step
            exact = (np.abs(scaled - np.rint(scaled)).max(axis=1) < 1e-4) & (span[open_] <= _TOP * step)
            steps[open_[exact]], open_ = step, open_[~exact]
        codes = np.rint(shifted / steps[:, None])
        self.rounding = max(self.rounding, np.abs(codes[open_] * steps[open_, None] - shifted[open_]).max(initial=0))
        sums, squares = codes.sum(axis=1, dtype=float), np.einsum("ij,ij->i", codes, codes, dtype=float)
        codes = np.where(absent, ABSENT, codes).astype(np.uint8, order="C")
        self._keep(codes, low, span, steps, sums, squares, _count(absent))

    def _keep(self, codes: np.ndarray, *statistics: np.ndarray) -> None:
        low, span, steps, sums, squares, missing = statistics
        centres = sums / np.maximum(len(self.ids) - missing, 1)
        variances = (squares - (len(self.ids) - missing) * centres**2) / len(self.ids)
        self.statistics.append(np.array([low, span, steps, centres, variances, missing]))
        self.codes.append(codes)

    def finish(self, markers: pd.DataFrame, report: bool) -> Genotypes:
        """`markers` is indexed by name, and has whatever the source says of them."""
        names = pd.Index(as_ids(markers.index), dtype=object, name="marker")
        if not len(names) or names.hasnans or names.has_duplicates:
            raise PyglmmError(f"In {self.what}, each marker needs a name of its own. {_faults(names)}")
        low, span, steps, centres, variances, missing = np.hstack(self.statistics)
        counts = (low + span == 2).any() and (steps == 1).all()  # which cannot be the coding -1, 0, 1
        if (coded := (low <= -9) | (counts & (low == -1))).any():
            raise PyglmmError(
                f"In {self.what}, the markers {listing(names[coded])} have the value {low[coded][0]:g}. If that stands "
                "for a missing call, write NA."
            )
        table = pd.DataFrame({key: markers.get(key, default) for key, default in _DESCRIPTION.items()}, markers.index)
        table = table.set_axis(names).assign(
            mean=low + centres * steps, variance=variances * steps**2, missing=missing.astype(int)
        )
        varies = span > 0
        if report:
            self._report(table, varies, low + span)
        codes, stop = np.empty((len(names), len(self.ids)), np.uint8), len(names)
        place, count = np.argsort(np.argsort(~varies, kind="stable")), np.count_nonzero(varies)
        while self.codes:  # each block is freed as it is copied
            block = self.codes.pop()
            codes[place[stop - len(block) : stop]], stop = block, stop - len(block)
        return Genotypes(
            self.ids, table[varies], table[~varies], codes[:count], steps[varies], centres[varies], codes[count:]
        )

    def _report(self, table: pd.DataFrame, varies: np.ndarray, high: np.ndarray) -> None:
        missing, dropped, above = table["missing"][varies].sum(), table.index[~varies], table.index[high > 2.001]
        notes = {
            f"{missing:,} missing calls were given their marker's mean": missing > 0,
            f"{len(dropped):,} monomorphic markers were dropped ({listing(dropped, 3)})": len(dropped) > 0,
            f"dosages were rounded to fit one byte, by at most {self.rounding:.2g}": self.rounding > 1e-6,
            f"values above 2, at {listing(above, 3)}, were read as counts and not as missing calls": len(above) > 0,
        }
        if any(notes.values()):
            warn(f"In {self.what}, {'; '.join(note for note, holds in notes.items() if holds)}.")


def describe(names: Any, chromosome: Any, position: Any, counted: Any, other: Any) -> pd.DataFrame:
    """Markers as a file lists them. One whose name is a dot is named by its place and alleles."""
    table = pd.DataFrame(
        {"name": names, "chromosome": chromosome, "position": position, "counted": counted, "other": other}
    )
    if (unnamed := table["name"] == ".").any():
        parts = table.loc[unnamed, ["chromosome", "position", "other", "counted"]].astype(str)
        table.loc[unnamed, "name"] = parts.agg(":".join, axis=1)
    table[["counted", "other"]] = table[["counted", "other"]].replace(["0", "."], "")  # an allele that was never seen
    return table.assign(position=pd.to_numeric(table["position"], errors="coerce").astype(float)).set_index("name")
