"""Without residuals, the data decide between the marginal and non-centred samplers, through their pilot runs."""

import numpy as np
import pandas as pd
import pytest
from support.monte_carlo import require_of_draws

from pyglmm.latent.layout import Layout
from pyglmm.model.build import build_model
from pyglmm.sampling.samplers.choice import choose
from pyglmm.sampling.samplers.marginal.roughness import remainder_roughness


def nested_logistic(sd, trials):
    """Lay out pairs of records of 1,000 mothers in 100 villages. The structure is the same whatever the arguments."""
    rng, mother = np.random.default_rng(2), np.arange(2000) // 2
    logit = sd * (rng.normal(size=1000)[mother] + rng.normal(size=100)[mother // 10] / 2)
    yes = rng.binomial(trials, 1 / (1 + np.exp(-logit)))
    data = pd.DataFrame({"yes": yes, "no": trials - yes, "mother": mother, "village": mother // 10})
    return Layout(build_model("cbind(yes, no) ~ (1 | mother) + (1 | village)", data, family="binomial", rcov="0"))


@pytest.mark.parametrize(("sd", "trials", "expected"), [(0.5, 50, "marginal"), (6, 1, "non-centred")])
def test_groups_of_only_zeros_or_ones_take_the_non_centred_sampler(sd, trials, expected):
    """The pilots are random, and with an sd of 6 they choose the marginal sampler about one time in twelve."""
    chosen = choose("auto", nested_logistic(sd, trials), "auto", False)
    require_of_draws(chosen.name == expected, f"pilots that choose the {expected} sampler")


def test_the_roughness_falls_as_the_likelihood_nears_a_gaussian():
    few, some, many = (
        remainder_roughness(choose("marginal", nested_logistic(1, trials), "auto", False)) for trials in (1, 30, 3000)
    )
    require_of_draws(few > 3 * some > 9 * many > 0, "a roughness that falls threefold at each step")
