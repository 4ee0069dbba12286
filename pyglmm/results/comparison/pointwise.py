"""The likelihood of each row, given the random effects, with its own residuals and sampling errors integrated out."""

import numpy as np

from pyglmm.latent.layout import Layout
from pyglmm.limits import check_memory
from pyglmm.progress import stage
from pyglmm.results.comparison.blocks import residual_blocks, units
from pyglmm.results.comparison.integrals import BlockLikelihood
from pyglmm.results.prediction.latent import Latent

_AT_ONCE = 30_000  # records × draws


def log_likelihood(layout: Layout, latent: Latent, draws: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Give the log likelihood at draws × the wanted units.

    The responses are the layout's, so that `latent` may be from a fit that did not see them.
    """
    model, unit, count = layout.model, units(layout), len(layout.model.responses.row)
    check_memory(
        32 * len(draws) * len(wanted), f"The likelihood of {len(wanted):,} rows at {len(draws):,} draws", "Use the DIC."
    )
    errors = sum((term.design.diagonal() for term in model.random if term.known), np.zeros(count))
    errors = layout.weigh(errors) ** 2
    chosen = (own[np.isin(unit[own.rows(layout)], wanted)] for own in residual_blocks(layout))
    parts, out = [BlockLikelihood(layout, own) for own in chosen if len(own)], np.zeros((len(draws), len(wanted)))
    with stage("The likelihood of each row", len(draws)) as progress:
        for own in np.array_split(np.arange(len(draws)), min(1 + len(draws) * count // _AT_ONCE, len(draws))):
            means = np.array([layout.weigh(latent.mean(draw)) for draw in draws[own]])
            values = latent.values[draws[own], : layout.effects.start]
            for part in parts:
                places, residual = part.blocks.places, values[:, layout.covariances][:, None, part.blocks.cells]
                covariance = residual + errors[places][..., None] * np.eye(places.shape[1])
                found = part.log_density(values, means[:, places], covariance) + layout.log_jacobians[places].sum(
                    axis=1
                )
                np.add.at(out, (own[:, None], np.searchsorted(wanted, unit[part.blocks.rows(layout)])), found)
            progress.update(len(own))
    return out
