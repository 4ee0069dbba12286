"""The likelihood of each row, given the random effects, with its own residuals and sampling errors integrated out."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy

from pyglmm.errors import PyglmmError
from pyglmm.latent.blocks import MOST_SLOTS
from pyglmm.latent.layout import Layout
from pyglmm.limits import check_memory
from pyglmm.progress import stage
from pyglmm.results.comparison.blocks import ResponseBlocks, residual_blocks, unit_blocks, units
from pyglmm.results.comparison.integrals import BlockLikelihood
from pyglmm.results.prediction.latent import Latent

_AT_ONCE = 30_000  # records × draws


def log_likelihood(layout: Layout, latent: Latent, draws: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Give the log likelihood at draws × the wanted units.

    The responses are the layout's, so that `latent` may be from a fit that did not see them.
    """
    responses, unit, mixture = layout.model.responses, units(layout), latent.mixture
    check_memory(
        32 * len(draws) * len(wanted), f"The likelihood of {len(wanted):,} rows at {len(draws):,} draws", "Use the DIC."
    )
    chosen = (
        blocks[np.isin(unit[blocks.rows(layout)], wanted)] for blocks in _independent_blocks(layout, latent, unit)
    )
    parts = [BlockLikelihood(layout, blocks) for blocks in chosen if len(blocks)]
    records = [layout.records[part.blocks.places] for part in parts]
    weights = [latent.weights(members.T) for members in records]
    # The blocks of one unit and one group of the mixture are in the same category, so they are averaged together.
    firsts = np.concatenate([members[:, 0] for members in records])
    keys = np.searchsorted(wanted, unit[responses.row[firsts]]), mixture.group[firsts]
    (column, group), together = np.unique(keys, axis=1, return_inverse=True)
    chances, out = mixture.chances[group].T[:, None], np.zeros((len(draws), len(wanted)))
    with stage("The likelihood of each row", len(draws)) as progress:
        runs = min(1 + len(draws) * len(responses.row) // _AT_ONCE, len(draws))
        for run in np.array_split(np.arange(len(draws)), runs):
            means = np.stack([latent.means(draw) for draw in draws[run]], axis=1) * responses.root_weights
            values, found = latent.values[draws[run], : layout.effects.start], []
            for part, members, weight in zip(parts, records, weights, strict=True):
                scale, jacobians = responses.root_weights[members], layout.log_jacobians[part.blocks.places].sum(axis=1)
                covariance = np.array([latent.covariance(weight, draw, members.shape[1]) for draw in draws[run]])
                covariance *= scale[:, :, None] * scale[:, None]
                found.append([part.log_density(values, mean[:, members], covariance) + jacobians for mean in means])
            totals = np.zeros((len(means), len(run), len(group)))
            np.add.at(totals.T, together.ravel(), np.concatenate(found, axis=2).T)
            averaged = totals[0] if len(means) == 1 else scipy.special.logsumexp(totals, axis=0, b=chances)
            np.add.at(out, (run[:, None], column), averaged)
            progress.update(len(run))
    return out


def _independent_blocks(layout: Layout, latent: Latent, unit: np.ndarray) -> Iterator[ResponseBlocks]:
    """Yield blocks of records that are independent given the effects, with only the slots that have a response."""
    responses, joined = layout.model.responses, any(found.joins_records for found in latent.contributions)
    if joined and (size := np.bincount(unit[responses.row]).max()) > MOST_SLOTS:
        raise PyglmmError(
            f"{size:,} records here act on each other, so they have only one likelihood, and the limit for that is "
            f"{MOST_SLOTS} records. Use the DIC."
        )
    has_response = layout.arrange(responses.seen) > 0
    for blocks in unit_blocks(layout) if joined else residual_blocks(layout):
        if (kept := has_response[blocks.places[0]]).any():
            sources = tuple(replace(source, slot=int(kept[: source.slot].sum())) for source in blocks.sources)
            yield ResponseBlocks(blocks.places[:, kept], blocks.cells[np.ix_(kept, kept)], blocks.kinds[kept], sources)
