"""Variances that the data cannot tell apart, and posteriors with two modes."""

from itertools import combinations

import numpy as np
import pandas as pd

from pyglmm.results.posterior import Posterior, by_chain
from pyglmm.sampling.diagnostics import effective_size

# Two variances cannot be told apart if their correlation is below _OPPOSED, and the 95% interval of the first one's
# share of their sum is wider than _UNSPLIT.
_OPPOSED = -0.8
_UNSPLIT = 0.5
_FEWEST = 30  # effective draws, below which nothing can be said
_VALLEY = 0.6  # the most that the density between two modes may be, as a share of the lower peak
_SMALLEST_MODE = 0.03  # the least share of the draws that a mode must have


def free_variances(posterior: Posterior) -> pd.DataFrame:
    """Pick the columns of VCV that are variances, and are not held fixed."""
    model, vcv = posterior.model, posterior.table("VCV")
    diagonal = vcv.loc[:, [entry.row == entry.column and not entry.correlation for _, entry in model.entries]]
    return diagonal.loc[:, (diagonal.max() > diagonal.min()).to_numpy() & (diagonal.min() > 0).to_numpy()]


def most_opposed(variances: pd.DataFrame) -> tuple[int, int]:
    correlation = np.corrcoef(variances.to_numpy().T)
    return min(combinations(range(len(correlation)), 2), key=lambda pair: correlation[pair])


def doubts(variances: pd.DataFrame) -> list[str]:
    """Give a message for each pair of variances that cannot be told apart, and each variance with two modes."""
    if len(variances) < _FEWEST or not variances.shape[1]:
        return []
    values, names, found = variances.to_numpy(), variances.columns, []
    sizes, correlation = effective_size(by_chain(variances)), np.atleast_2d(np.corrcoef(values.T))
    for i, j in np.argwhere(np.triu(correlation < _OPPOSED)):
        low, high = np.quantile(values[:, i] / (values[:, i] + values[:, j]), [0.025, 0.975])
        if high - low > _UNSPLIT and min(sizes[i], sizes[j]) >= _FEWEST:
            found.append(
                f"The variances {names[i]!r} and {names[j]!r} cannot be told apart: their correlation is "
                f"{correlation[i, j]:.2f}, and the first is from {low:.0%} to {high:.0%} of their sum. Report the "
                f"sum, or drop one term. {_see(names[i], names[j])}"
            )
    for i in range(len(names)):
        if modes := two_modes(np.log(by_chain(variances)[:, :, i])):
            j = correlation[i].argmin()
            found.append(
                f"The posterior of the variance {names[i]!r} has two modes, near {np.exp(modes[0]):.3g} and "
                f"{np.exp(modes[1]):.3g}, so its mean and interval mislead. The lower one is usually the prior's: try "
                f"another. {_see(names[i], names[j]) * int(i != j)}".strip()
            )
    return found


def _see(first: str, second: str) -> str:
    return f"See plot('pair', [{first!r}, {second!r}])."


def density(values: np.ndarray, size: float, points: int = 256) -> tuple[np.ndarray, np.ndarray, float]:
    """Estimate a density from draws worth `size` independent ones, and give its grid, heights and bandwidth."""
    low, high = np.quantile(values, [0.001, 0.999])
    width = max(
        0.9 * min(values.std(), np.ptp(np.quantile(values, [0.25, 0.75])) / 1.34) * size**-0.2, (high - low) / 150
    )
    width = width or 1e-9 * (abs(high) or 1)
    counts, edges = np.histogram(values, points, (low - 2 * width, high + 2 * width))
    grid = (edges[1:] + edges[:-1]) / 2
    kernel = np.exp(-0.5 * ((grid[:, None] - grid) / width) ** 2) / (width * np.sqrt(2 * np.pi))
    return grid, kernel @ counts / len(values), width


def two_modes(chains: np.ndarray) -> tuple[float, float] | None:
    """Find two modes, if the valley between them is deep, and deeper than Monte Carlo error would make it."""
    values = chains.ravel()
    for size in (1e3, 1e1):  # a long, low mode needs a wider kernel than a sharp one
        grid, height, width = density(values, size)
        peak = np.minimum(np.maximum.accumulate(height), np.maximum.accumulate(height[::-1])[::-1])
        below = np.cumsum(height) / height.sum()
        valley = (height < _VALLEY * peak) & (np.minimum(below, 1 - below) > _SMALLEST_MODE)
        if valley.any():
            split = np.where(valley, peak - height, 0).argmax()
            modes = grid[[height[:split].argmax(), split + height[split:].argmax()]]
            near = np.exp(-0.5 * ((chains[:, :, None] - [*modes, grid[split]]) / width) ** 2)
            rise = near[:, :, :2] - near[:, :, 2:]
            if (rise.mean(axis=(0, 1)) > 3 * rise.std(axis=(0, 1)) / np.sqrt(effective_size(rise, ranked=False))).all():
                return modes[0], modes[1]
    return None
