"""R-hat and effective sample size, rank-normalised and split (Vehtari et al. 2021).

The results agree with those of ArviZ, which takes seconds to import and would be needed by every fit that runs to
convergence. Draws are chains × draws × parameters. A constant parameter gives NaN.
"""

import numpy as np
import scipy


def r_hat(draws: np.ndarray) -> np.ndarray:
    """Give the larger of two R-hats: that of the bulk, and that of the distance from the median."""
    if draws.shape[1] < 4:
        return np.full(draws.shape[2], np.nan)
    halves = _split(draws)
    folded = np.abs(halves - np.median(halves, axis=(0, 1)))
    return np.fmax(_scale_reduction(_normal_scores(halves)), _scale_reduction(_normal_scores(folded)))


def effective_size(draws: np.ndarray, ranked: bool = True) -> np.ndarray:
    """Give the effective size of the bulk, or if not `ranked` of the mean, by Geyer's initial monotone sequence."""
    if draws.shape[1] < 4:
        return np.full(draws.shape[2], np.nan)
    halves = _normal_scores(_split(draws)) if ranked else _split(draws)
    chains, length = halves.shape[:2]
    spectrum = np.fft.rfft(halves - halves.mean(axis=1, keepdims=True), 2 * length, axis=1)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2, axis=1)[:, : length // 2 * 2].mean(axis=0) / length
    pooled = covariance[0] + halves.mean(axis=1).var(axis=0, ddof=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        correlation = 1 - (covariance[0] * length / (length - 1) - covariance) / pooled
    correlation[0] = 1
    pairs = np.minimum.accumulate(correlation[::2] + correlation[1::2])
    ending = np.take_along_axis(correlation[::2], (pairs <= 0).argmax(axis=0)[None], axis=0)[0]
    ending = np.where(pairs[-1] <= 0, ending.clip(0), 0)  # the even lag of the first pair that is left out still counts
    time = np.maximum(2 * np.maximum(pairs, 0).sum(axis=0) - 1 + ending, 1 / np.log10(chains * length))
    return np.where(np.ptp(draws, axis=(0, 1)) > 0, chains * length / time, np.nan)


def within(draws: np.ndarray, variants: int) -> np.ndarray:
    """Standardise each tree's draws, because chains that take turns over several trees have different targets."""
    if variants == 1:
        return draws
    by_tree = draws.reshape(-1, variants, *draws.shape[1:])
    spread = by_tree.std(axis=(0, 2), keepdims=True)
    varies = np.ptp(by_tree, axis=(0, 2), keepdims=True) > 0
    return (varies * (by_tree - by_tree.mean(axis=(0, 2), keepdims=True)) / np.where(varies, spread, 1)).reshape(
        draws.shape
    )


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    flat = draws.reshape(-1, draws.shape[2])
    scores = np.empty_like(flat)
    for j, column in enumerate(flat.T):
        _, position, ties = np.unique(column, return_inverse=True, return_counts=True)
        rank = np.cumsum(ties) - (ties - 1) / 2
        scores[:, j] = scipy.special.ndtri((rank - 3 / 8) / (len(column) + 1 / 4))[position]
    return scores.reshape(draws.shape)


def _scale_reduction(draws: np.ndarray) -> np.ndarray:
    length = draws.shape[1]
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.sqrt(
            (length - 1) / length + draws.mean(axis=1).var(axis=0, ddof=1) / draws.var(axis=1, ddof=1).mean(axis=0)
        )
