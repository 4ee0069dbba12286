"""Families with several columns or several traits in long format, against the same model with a column for each."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from support.oracles import quick

import pyglmm
from pyglmm import PyglmmError
from pyglmm.model.build import build_model

RNG, N = np.random.default_rng(2), 20
WIDE = pd.DataFrame(
    {"a": RNG.normal(size=N), "b": RNG.binomial(5, 0.4, N), "x": RNG.normal(size=N), "g": np.arange(N) % 4}
)
WIDE["c"], WIDE["failures"] = RNG.poisson(3, N) * (np.arange(N) % 3 > 0), RNG.integers(1, 6, N)
LONG = WIDE.melt(["x", "g", "failures"], ["a", "b", "c"], "trait", "y").sample(
    frac=1, random_state=1, ignore_index=True
)
LONG["failures"] = LONG.failures.where(LONG.trait == "b")
FAMILIES = {"a": "hetgaussian", "b": "binomial", "c": "zipoisson"}
RIGHT = "trait - 1 + trait:x + idh(trait):g"


def test_the_records_are_those_of_the_wide_model():
    def records(model):
        responses = model.responses
        table = pd.DataFrame(model.fixed.design.toarray(), columns=model.fixed.names).assign(
            trait=np.array(responses.trait.levels)[responses.trait.codes],
            start=responses.start,
            free=model.residual_free,
        )
        return table.sort_values(list(table), ignore_index=True)

    wide = build_model(f"cbind(a, b, failures, c) ~ {RIGHT}", WIDE, family=list(FAMILIES.values()))
    long = build_model(f"cbind(y, failures) ~ {RIGHT}", LONG, family=FAMILIES)
    assert list(long.responses.trait.levels) == ["a", "logvar_a", "b", "c", "zi_c"]
    pd.testing.assert_frame_equal(records(long), records(wide))


def test_each_row_has_the_likelihood_and_mean_of_its_family(tmp_path):
    quick("cbind(y, failures) ~ trait - 1", LONG, family=FAMILIES, rcov="0", nitt=130).save(tmp_path / "fit.nc")
    fit, y, trials = pyglmm.load(tmp_path / "fit.nc"), LONG.y.to_numpy(), (LONG.y + LONG.failures).to_numpy()
    mean, log_variance, logit, log_rate, zero = fit.Sol.to_numpy().T[:, :, None]
    which = [(LONG.trait == trait).to_numpy() for trait in FAMILIES]
    densities = [
        stats.norm.pdf(y, mean, np.exp(log_variance / 2)),
        stats.binom.pmf(y, trials, expit(logit)),
        expit(zero) * (y == 0) + expit(-zero) * stats.poisson.pmf(y, np.exp(log_rate)),
    ]
    np.testing.assert_allclose(fit.log_likelihood(), np.log(np.select(which, densities)))
    means = np.select(which, [mean, trials * expit(logit), expit(-zero) * np.exp(log_rate)]).mean(axis=0)
    np.testing.assert_allclose(fit.predict().squeeze(), means)
    for chosen in (LONG.trait != "a", LONG.index < 9):
        np.testing.assert_allclose(fit.predict(LONG[chosen]).squeeze(), means[chosen])


@pytest.mark.parametrize(
    ("left", "data", "family", "message"),
    [
        ("cbind(y, failures)", LONG.fillna(7), FAMILIES, "'a' has no use for the column 'failures'"),
        ("y", LONG, FAMILIES | {"b": "betabinomial"}, "lacks a column"),
        ("y", LONG, FAMILIES | {"b": "categorical"}, "several categories"),
    ],
)
def test_bad_long_formats(left, data, family, message):
    with pytest.raises(PyglmmError, match=message):
        build_model(f"{left} ~ trait - 1", data, family=family)
