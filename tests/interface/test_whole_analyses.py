"""Dispersion parameters, traits with no residual and weights, from the data through to every result."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.monte_carlo import assert_within
from support.oracles import quick, random_pedigree

import pyglmm
from pyglmm.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*(onverge|Monte Carlo error|Pareto)")

RNG, N = np.random.default_rng(2), 36
PEDIGREE = random_pedigree(RNG, 12)[0]
TREE = "(((a0:1,a1:1):1,(a2:1,a3:1):1):1,((a4:1,a5:1):1,a6:2):1);"
WIDE = pd.DataFrame(
    {
        "animal": [f"a{i % 7}" for i in range(N)],
        "e": RNG.uniform(1, 2, N),
        "w": RNG.uniform(0.3, 4, N),
        "y": RNG.normal(size=N),
        "count": RNG.negative_binomial(2, 0.4, N).astype(float),
        "time": RNG.weibull(2, N),
        "events": RNG.poisson(3, N).astype(float),
    }
)
WIDE.loc[3, ["y", "count", "time", "events"]] = np.nan
LONG = WIDE.melt(["animal", "e", "w"], ["count", "y"], var_name="trait")


def negative_binomial(y, latent, fit):
    size = fit.Dispersion[["size.count"]].to_numpy()
    return stats.nbinom.logpmf(y, size, size / (size + np.exp(latent)))


def weibull(y, latent, fit):
    shape = fit.Dispersion[["shape.time"]].to_numpy()
    return stats.weibull_min.logpdf(y, shape, scale=np.exp(-latent / shape))


def poisson(y, latent, fit):
    return stats.poisson.logpmf(y, np.exp(latent))


def long_format(y, latent, fit):
    sd = np.sqrt(fit.VCV.iloc[:, -1:].to_numpy() / LONG.w.to_numpy())
    return np.where(LONG.trait == "y", stats.norm.logpdf(y, latent, sd), negative_binomial(y, latent, fit))


LONG_OPTIONS = {"family": {"count": "negbinomial", "y": "gaussian"}, "weights": [None, "w"]}
CASES = {
    "tree": ("time", "(1 | animal)", WIDE, {"family": "weibull"}, weibull),
    "no residual": ("events", "(1 | animal)", WIDE, {"family": "poisson", "rcov": "0"}, poisson),
    "long format": ("value", "trait - 1 + idh(trait):animal", LONG, LONG_OPTIONS, long_format),
}


@pytest.mark.parametrize("case", CASES)
def test_every_result(case, file, tmp_path, monkeypatch):
    for name in ("dic._MOST", "loo._MOST", "correction._MOST_DRAWS"):
        monkeypatch.setattr(f"pyglmm.results.comparison.marginal.{name}", 50)
    response, right, data, options, density = CASES[case]
    formula = f"{response} ~ offset(log(e)) + {right}"
    related, seen = file(TREE, "tree.nwk") if case == "tree" else PEDIGREE, data[response].notna()
    options = options | {"pr": True, "nitt": 200, "checkpoint": tmp_path / "checkpoint.nc"}
    fit = quick(formula, data, related, **options)

    design = np.hstack([fit.X.toarray(), fit.Z.toarray()])
    latent = fit.Sol.to_numpy() @ design.T + np.log(data.e.to_numpy())
    rows = density(data[response].to_numpy(), latent, fit)[:, seen]
    np.testing.assert_allclose(fit.log_likelihood(), rows, atol=1e-6)
    np.testing.assert_allclose(fit.Deviance, -2 * rows.sum(axis=1))
    fitted = np.log(np.exp(rows).mean(axis=0)).sum()
    for left_out in (fit.loo(), fit.kfold(2, verbose=False)):
        assert left_out.elpd < fitted
        assert_within(left_out.elpd, fitted, seen.sum() / 2, "elpd")
    assert_within(fit.marginal_DIC, fit.DIC, 10, "marginal DIC")

    assert ("Dispersion" in fit.to_arviz().posterior) == (case != "no residual")
    assert fit.Dispersion is None or fit.Dispersion.columns[0] in str(fit.summary())
    assert fit.heritability(scale="observed").stack().between(0, 1).all()
    assert {"a0", "a6"} <= set(fit.breeding_values().index)
    assert np.isfinite(fit.simulate(2, seed=1)).all(axis=None)
    assert np.isfinite(fit.residuals("pearson")[seen]).all(axis=None)

    fit.save(tmp_path / "fit.nc")
    loaded = pyglmm.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(loaded.predict(data[::5], marginal=None), fit.predict(marginal=None)[::5])
    pd.testing.assert_frame_equal(loaded.extend(5, verbose=False).Sol, fit.extend(5, verbose=False).Sol)
    pd.testing.assert_frame_equal(quick(formula, data, related, **options).VCV, fit.VCV)


@pytest.mark.parametrize(
    "options", [{"family": "negbinomial"}, {"family": "poisson", "rcov": "0"}, {"weights": "w"}], ids=str
)
def test_the_command_gives_the_same_fit(options, file, capsys):
    path = file(WIDE.to_csv(index=False), "data.csv")
    options = options | {"nitt": 60, "burnin": 30, "thin": 1, "chains": 1, "seed": 1}
    main(["fit", "count ~ e", str(path), "--quiet", *(f"--{name}={value}" for name, value in options.items())])
    assert str(quick("count ~ e", path, **options).summary()) in capsys.readouterr().out
