"""The mean, mode, interval and diagnostics of any draws."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import scipy

from pyglmm.errors import PyglmmError, listing, warn
from pyglmm.progress import stage
from pyglmm.results.posterior import highest_density
from pyglmm.sampling.diagnostics import effective_size, r_hat

_COLUMNS = ["mean", "mode", "sd", "lwr", "upr", "ESS", "R-hat"]
_AT_ONCE = 100  # columns of draws
_BINS = 2048  # of the density whose peak is the mode


def describe(draws: pd.DataFrame | pd.Series | np.ndarray, level: float = 0.95) -> pd.DataFrame:
    """Summarise the draws of a parameter, or of any quantity that was computed from them.

    Parameters
    ----------
    draws
        A series or frame indexed by (chain, draw), such as `fit.VCV` or `fit.heritability()`. Any other series, frame
        or array is taken as one chain, with a row for each draw.
    level
        The probability that the interval holds.

    Returns
    -------
    pandas.DataFrame
        A row for each column of `draws`, with its `mean`, `mode` and `sd`; `lwr` and `upr`, the ends of its
        highest-density interval; `ESS`, the effective sample size of its bulk; and `R-hat`. The last two are NaN for a
        constant.

    Examples
    --------
    This is the share of the variance that lies between nests, with a 90% interval.

    >>> data, pedigree = pyglmm.datasets.cross_fostering()
    >>> fit = pyglmm.fit("tarsus ~ sex", data, random="fosternest")
    >>> share = fit.VCV["fosternest"] / fit.VCV.sum(axis=1)
    >>> pyglmm.describe(share.rename("share"), level=0.9).round(2)
           mean  mode    sd  lwr   upr      ESS  R-hat
    share  0.27  0.25  0.04  0.2  0.33  2839.61    1.0
    """
    check_level(level)
    frame = as_draws(draws)
    values, table = frame.to_numpy(float, na_value=np.nan), np.full((frame.shape[1], len(_COLUMNS)), np.nan)
    finite, chains = np.isfinite(values), chain_rows(frame)
    if (partly := finite.any(axis=0) & ~finite.all(axis=0)).any():
        warn(f"Some draws of {listing(frame.columns[partly])} are missing or infinite, so they are not described.")
    usable = np.flatnonzero(finite.all(axis=0))
    with stage("Describing the draws", len(usable)) as progress:
        for start in range(0, len(usable), _AT_ONCE):
            columns = usable[start : start + _AT_ONCE]
            block = values[:, columns]
            centre = block.mean(axis=0), [mode(column) for column in block.T], block.std(axis=0, ddof=1)
            diagnostics = (
                effective_size(block[chains]),
                np.where(np.ptp(block, axis=0) > 0, r_hat(block[chains]), np.nan),
            )
            table[columns] = np.column_stack([*centre, *highest_density(block, level), *diagnostics])
            progress.update(len(columns))
    return pd.DataFrame(table, frame.columns, _COLUMNS)


def check_level(level: Any) -> None:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise PyglmmError(f"level must be a number between 0 and 1, not {level!r}.")


def as_draws(draws: Any) -> pd.DataFrame:
    """Check that the user's value is a table of numbers with a row for each draw."""
    if not isinstance(draws, pd.DataFrame | pd.Series | np.ndarray) or draws.ndim not in (1, 2):
        raise PyglmmError(
            f"Draws are a series or a frame with a row for each, such as fit.VCV or fit.heritability(), and not this "
            f"{type(draws).__name__}."
        )
    frame = pd.DataFrame(draws)
    if words := [name for name, kind in frame.dtypes.items() if not pd.api.types.is_numeric_dtype(kind)]:
        raise PyglmmError(f"Draws are numbers, and those of {listing(words)} are not. Leave them out.")
    if len(frame) < 2:
        raise PyglmmError(f"At least two draws are needed, and there are {len(frame)}.")
    return frame


def chain_rows(frame: pd.DataFrame) -> np.ndarray:
    """Arrange the numbers of a frame's rows as chains × draws. Chains of unequal length are cut to the shortest."""
    if "chain" not in frame.index.names:
        return np.arange(len(frame))[None]
    chain = pd.factorize(frame.index.get_level_values("chain"))[0]
    lengths = np.bincount(chain)
    return np.array([np.flatnonzero(chain == number)[-lengths.min() :] for number in range(len(lengths))])


def mode(values: np.ndarray) -> float:
    """Find the peak of a kernel density with Silverman's bandwidth.

    The density is reflected at its ends, so a variance whose draws pile up at zero has its mode there.
    """
    first, median, third = np.quantile(values, [0.25, 0.5, 0.75])
    if first == third:
        return median
    low, high = max(values.min(), first - 10 * (third - first)), min(values.max(), third + 10 * (third - first))
    counts = np.histogram((values - low) / (high - low), _BINS, (0, 1))[0]
    bandwidth = 0.9 * min(values.std(), (third - first) / 1.34) * len(values) ** -0.2
    step = (high - low) / _BINS
    heights = scipy.ndimage.gaussian_filter1d(counts.astype(float), bandwidth / step, mode="reflect")
    return low + step * (heights.argmax() + 0.5)
