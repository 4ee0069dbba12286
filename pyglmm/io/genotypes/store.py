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
    """The result of `read_genotypes`: genotypes or dosages, kept in one byte each.

    Attributes
    ----------
    ids : pandas.Index
        The genotyped individuals, as strings.
    markers : pandas.DataFrame
        A row for each marker, indexed by name. It has the `chromosome`, the `position`, and the `counted` and the
        `other` allele where the file gave them; the `mean` and `variance` of the genotypes; and the number of `missing`
        calls.
    dropped : pandas.DataFrame
        The monomorphic markers, which were left out, described in the same way.
    ploidy : int
        The number of copies of each chromosome: 2, unless the calls or the user said otherwise.

    Examples
    --------
    >>> data, genotypes = pyglmm.datasets.orchard()
    >>> genotypes.markers.head(2).round(2)
           chromosome  position counted other  mean  variance  missing
    marker
    m1              1  100000.0       A     G  1.52      0.35        0
    m2              1  200000.0       A     G  1.02      0.50        0
    """

    ids: pd.Index
    markers: pd.DataFrame
    dropped: pd.DataFrame
    codes: np.ndarray  # markers × ids
    steps: np.ndarray  # a genotype less its marker's mean is (code - centre) × step
    centres: np.ndarray
    gaps: np.ndarray  # the codes of the dropped markers, which show their missing calls
    ploidy: int = 2

    def __repr__(self) -> str:
        return (
            f"<Genotypes of {len(self.ids):,} ids at {len(self.markers):,} markers; {self.markers['missing'].sum():,} "
            f"missing calls imputed, {len(self.dropped):,} monomorphic markers dropped>"
        )

    def centred(self, markers: Any = slice(None)) -> np.ndarray:
        """Give the genotypes of some markers, as markers × ids, less each marker's mean. A missing call is 0."""
        codes = self.codes[markers]
        return np.where(codes == ABSENT, 0.0, (codes - self.centres[markers, None]) * self.steps[markers, None])

    def chunks(self) -> Iterator[slice]:
        return chunks(len(self.markers), len(self.ids))

    @cached_property
    def ranges(self) -> tuple[np.ndarray, np.ndarray]:
        """Each marker's least and greatest genotype."""
        tops = [(self.codes[chunk] + np.uint8(1)).max(axis=1) - 1 for chunk in self.chunks()]  # ABSENT wraps round to 0
        low = self.markers["mean"].to_numpy() - self.centres * self.steps
        return low, low + np.concatenate([[], *tops]) * self.steps

    @property
    def extent(self) -> tuple[float, float]:
        """The least and the greatest genotype."""
        ends = np.concatenate([*self.ranges, self.dropped["mean"]])
        return np.fmin.reduce(ends).round(6) + 0, np.fmax.reduce(ends).round(6) + 0

    def above(self, ploidy: int) -> pd.Index:
        """The markers with a dosage that this ploidy cannot have. An imputed one may overshoot it a little."""
        return self.markers.index[self.ranges[1] > ploidy + 0.5]

    def to_frame(self) -> pd.DataFrame:
        """Give the genotypes as a frame, which takes eight times the memory.

        Returns
        -------
        pandas.DataFrame
            A row for each id and a column for each marker. A missing call has its marker's mean.

        Examples
        --------
        >>> data, genotypes = pyglmm.datasets.orchard()
        >>> genotypes.to_frame().shape
        (500, 1000)
        """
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
    """Count the true cells in each row. Eight are counted at a time, which is several times faster than a sum."""
    return np.bitwise_count(np.packbits(mask, axis=1)).sum(axis=1, dtype=np.int64)


class Packer:
    """A collector that takes the genotypes in blocks of markers × ids, and packs them into bytes."""

    def __init__(self, ids: Iterable[Any], what: str) -> None:
        typed = isinstance(ids, pd.Series | pd.Index) and not isinstance(ids, pd.MultiIndex)
        self.ids, self.what = pd.Index(as_ids(ids if typed else list(ids)), dtype=object, name="id"), what
        if not len(self.ids) or self.ids.hasnans or self.ids.has_duplicates:
            raise PyglmmError(f"In {what}, each individual needs an id of its own. {_faults(self.ids)}")
        self.codes: list[np.ndarray] = []
        self.statistics: list[np.ndarray] = []
        self.rounding = 0.0
        self.ploidy = 2  # unless the reader finds another in the calls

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

    def finish(self, markers: pd.DataFrame, report: bool, ploidy: int | None = None) -> Genotypes:
        """Make the `Genotypes`.

        `markers` is indexed by name, and has whatever the source says of them. `ploidy` is the user's, if any.
        """
        names = pd.Index(as_ids(markers.index, exponents=False), dtype=object, name="marker")
        if not len(names) or names.hasnans or names.has_duplicates:
            raise PyglmmError(f"In {self.what}, each marker needs a name of its own. {_faults(names)}")
        low, span, steps, centres, variances, missing = np.hstack(self.statistics)
        counts = (low + span >= 2).any() and (steps == 1).all() and -2 not in low  # and so not -1, 0, 1 or -2 to 2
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
            self._report(table, varies, low + span, ploidy)
        codes, stop = np.empty((len(names), len(self.ids)), np.uint8), len(names)
        place, count = np.argsort(np.argsort(~varies, kind="stable")), np.count_nonzero(varies)
        while self.codes:  # each block is freed as it is copied
            block = self.codes.pop()
            codes[place[stop - len(block) : stop]], stop = block, stop - len(block)
        kept, gaps = codes[:count], codes[count:]
        return Genotypes(
            self.ids, table[varies], table[~varies], kept, steps[varies], centres[varies], gaps, self.ploidy
        )

    def _report(self, table: pd.DataFrame, varies: np.ndarray, high: np.ndarray, ploidy: int | None) -> None:
        missing, dropped = table["missing"][varies].sum(), table.index[~varies]
        above = table.index[(high > max(self.ploidy, 2) + 0.001) & (ploidy is None)]
        notes = {
            f"{missing:,} missing calls were given their marker's mean": missing > 0,
            f"{len(dropped):,} monomorphic markers were dropped ({listing(dropped, 3)})": len(dropped) > 0,
            f"dosages were rounded to fit one byte, by at most {self.rounding:.2g}": self.rounding > 1e-6,
            f"values above {max(self.ploidy, 2)}, at {listing(above, 3)}, were read as counts and not as missing calls "
            "(for a polyploid, give read_genotypes its ploidy)": len(above) > 0,
        }
        if any(notes.values()):
            warn(f"In {self.what}, {'; '.join(note for note, holds in notes.items() if holds)}.")


Packed = tuple[Packer, pd.DataFrame]  # what a reader gives: the genotypes, and what its source says of the markers
