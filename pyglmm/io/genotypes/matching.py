"""Putting new genotypes in the terms of those that were fitted: by the markers' names, and their counted alleles."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError, listing, warn
from pyglmm.io.genotypes.store import ABSENT, Genotypes, chunks


def recentred(new: Genotypes, fitted: Genotypes) -> Iterator[tuple[slice, np.ndarray]]:
    """Runs of the fitted markers, with the new ids' genotypes less the fitted means. A missing call is 0."""
    offered = pd.concat([new.markers, new.dropped])  # among a few new ids, many markers do not vary
    place = offered.index.get_indexer(fitted.markers.index)
    if (place < 0).any():
        raise PyglmmError(
            f"The new genotypes lack {np.count_nonzero(place < 0):,} of the fitted markers: "
            f"{listing(fitted.markers.index[place < 0])}. Add them, as missing calls if they were not typed."
        )
    (least, most), (low, high) = new.extent, fitted.extent
    if max(low - least, most - high) > (high - low) / 4:
        warn(
            f"The new genotypes run from {least:g} to {most:g}, and the fitted ones from {low:g} to {high:g}. If they "
            "are coded differently, their values are wrong: recode them."
        )
    if len(offered) != (count := len(fitted.markers) + len(fitted.dropped)) and _numbered(offered.index):
        warn(
            f"The new genotypes have {len(offered):,} markers and the fitted ones had {count:,}, and they are matched "
            "by their numbers. Check that they are in the same order."
        )
    offered = offered.iloc[place]
    swapped, ploidy = _swapped(offered, fitted.markers), new.ploidy if new.ploidy != 2 else fitted.ploidy
    if swapped.any() and (len(new.above(ploidy)) or len(fitted.above(ploidy))):
        raise PyglmmError(
            f"The markers {listing(offered.index[swapped])} count the other allele than in the fit, and turning them "
            "round needs their ploidy. Read the new genotypes with read_genotypes(ploidy=)."
        )
    sign = np.where(swapped, -1, 1)
    shift = ploidy * swapped + sign * offered["mean"].to_numpy() - fitted.markers["mean"].to_numpy()
    if missing := offered["missing"].sum():
        warn(f"{missing:,} missing calls in the new genotypes were given their marker's mean in the fitted ones.")
    codes = np.vstack([new.codes, new.gaps]) if len(new.dropped) else new.codes
    centres, steps = (np.pad(values, (0, len(new.dropped))) for values in (new.centres, new.steps))
    for chunk in chunks(len(place), len(new.ids)):
        at = place[chunk]
        values = (sign[chunk] * steps[at])[:, None] * (codes[at] - centres[at, None]) + shift[chunk, None]
        yield chunk, np.where(codes[at] == ABSENT, 0.0, values)


def _numbered(names: pd.Index) -> bool:
    """Whether the markers have no names but their places."""
    return set(names) == set(map(str, range(1, len(names) + 1)))


def _swapped(new: pd.DataFrame, fitted: pd.DataFrame) -> np.ndarray:
    """Find the markers at which the other allele is counted. An empty allele is one that its file does not name."""
    (a, b), (c, d) = (table[["counted", "other"]].to_numpy(str).T for table in (new, fitted))

    def differ(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return (first != second) & (first != "") & (second != "")

    def agree(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return (first == second) & (first != "")

    straight = ~(differ(a, c) | differ(b, d) | agree(a, d) | agree(b, c))
    swapped = ~(differ(a, d) | differ(b, c) | agree(a, c) | agree(b, d))
    if (bad := ~straight & ~swapped).any():
        j = bad.argmax()
        raise PyglmmError(
            f"The markers {listing(fitted.index[bad])} have other alleles than in the fit: the first has {a[j]}/{b[j]} "
            f"and had {c[j]}/{d[j]}. Put both sets of genotypes on the same strand and reference."
        )
    return ~straight
