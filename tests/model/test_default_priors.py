"""The default priors: what they do not depend on, what they say, and what is reported under them."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.oracles import assert_mean, quick

import pyglmm
from pyglmm import PyglmmWarning
from pyglmm.latent.start import read_start
from pyglmm.model.build import build_model
from pyglmm.sampling.steps.gibbs.prior_draws import covariance_draws

CHICKS, WHOLE_PEDIGREE = pyglmm.datasets.cross_fostering()
ANIMALS = CHICKS["animal"][:30].to_numpy()
PEDIGREE = pyglmm.prune_ped(WHOLE_PEDIGREE, ANIMALS)


def repeated_records():
    """Thirty animals in eight years, with gaps. The slopes have variance 0.16."""
    rng = np.random.default_rng(0)
    animal, x = np.repeat(np.arange(30), 8), np.tile(np.arange(8), 30) - 3.0
    y = rng.normal(size=30)[animal] + 0.4 * rng.normal(size=30)[animal] * x + rng.normal(size=240)
    columns = {
        "y": y,
        "other": 100 * rng.normal(size=240),
        "count": rng.poisson(1.5, 240),
        "sick": rng.random(240) < 0.4,
        "x": x,
        "z": rng.normal(size=240) + x / 4,
        "treated": 1.0 * (rng.random(240) < 0.3),
        "animal": ANIMALS[animal],
        "id": animal,
        "mate": rng.integers(30, size=240),
        "sex": rng.choice(["f", "m"], 240),
        "site": rng.choice(list("abcd"), 240, p=[0.6, 0.2, 0.15, 0.05]),
    }
    return pd.DataFrame(columns)[rng.random(240) < 0.85].reset_index(drop=True)


DATA = repeated_records().eval("square = x ** 2")
MOVED = DATA.assign(x=DATA.x + 2013, z=50 - 7 * DATA.z, treated=DATA.treated + 1).eval("square = x ** 2")
TWO = "cbind(y, other) ~ trait - 1"


def standardised_design(component):
    """All that the prior of the records depends on, but for the signs of its columns."""
    return abs(component.design.toarray()) * component.scale.repeat(component.levels)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ (1 + x | id)",
        "y ~ us(1 + x):animal",
        "y ~ us(1 + x + I(x^2)):id",
        "y ~ us(1 + I(x^2) + x):id",
        "y ~ us(1 + x + square):id",
        "y ~ us(1 + poly(x, 2, raw = TRUE)):id",
        "y ~ us(1 + x * z):id",
        "y ~ us(1 + treated + z):id",
        "y ~ us(sex + sex:x):id",
        "y ~ us(1 + sex * x):id",
        "y ~ us(x + sex):id",
        "y ~ us(1 + x):str(id + mate)",
        "y ~ us(1 + x):mm(id + mate)",
        f"{TWO} + us(trait + trait:x):animal",
        f"{TWO} + us(trait + at.level(trait, 1):x):id",
    ],
)
def test_a_shift_or_a_change_of_units_leaves_the_prior_of_the_records_alone(formula):
    pedigree = PEDIGREE if "animal" in formula else None
    (first,), (second,) = (build_model(formula, data, pedigree).random for data in (DATA, MOVED))
    (component,) = second.components
    np.testing.assert_allclose(standardised_design(first.components[0]), standardised_design(component), atol=1e-6)
    through_loadings = second.design[:, component.effects] @ component.loadings
    np.testing.assert_allclose(through_loadings.toarray(), component.design.toarray(), atol=1e-6)
    assert second.centring.startswith(", for the centred covariate")


def test_the_prior_is_the_half_t_of_the_centred_covariate_in_the_observed_records():
    future = MOVED[:20].assign(x=2050, y=np.nan)
    (term,) = build_model("y ~ (1 + x | id)", pd.concat([MOVED, future])).random
    (component,), spread = term.components, DATA.y.std(ddof=0)
    np.testing.assert_allclose(component.basis, [[1, -MOVED.x.mean()], [0, 1]])
    np.testing.assert_allclose(np.diag(component.prior.alpha_V) ** 0.5, [spread, spread / DATA.x.std(ddof=0)])
    assert term.centring == f", for the centred covariate x (mean {MOVED.x.mean():.6g})"


@pytest.mark.parametrize(
    ("random", "options"),
    [
        ("us(1 + sex):id", {}),
        ("us(x):id", {}),
        ("us(1 + x):id", {"prior": {"G": pyglmm.HalfT(2)}}),
        ("us(1 + x):id", {"theta_scale": {"factor": "sex", "level": "f", "random": 2}}),
        ("idh(1 + x):id", {}),
    ],
)
def test_other_terms_keep_their_own_basis(random, options):
    (term,) = build_model("y ~ x", DATA, random=random, **options).random
    assert all(component.basis is None for component in term.components)
    assert not term.centring


def test_a_column_that_repeats_others_is_left_as_it_is():
    (component,) = build_model("y ~ us(1 + treated + I(treated^2)):id", DATA).random_components
    np.testing.assert_allclose(component.basis, [[1, -DATA.treated.mean(), 0], [0, 1, 0], [0, 0, 1]])


@pytest.mark.parametrize(
    "random",
    ["(1 + x || id)", "idv(1 + x):id", "fa(1 + x + z, 1):id", "id + us(x):id", "us(1 + sex:x):id", "corg(1 + x):id"],
)
def test_a_structure_that_depends_on_the_origin_warns(random):
    build_model("y ~ 1", DATA.assign(x=DATA.x + 3), random=random)  # zero is the first year
    with pytest.warns(PyglmmWarning, match=r"x is far from centred.*depend on that origin.*I\(x - 2013\.\d+\)"):
        build_model("y ~ 1", MOVED, random=random)


def test_a_written_prior_warns_of_a_far_origin_unless_it_fixes_the_matrix():
    with pytest.warns(PyglmmWarning, match="prior is for the intercepts at x = 0"):
        build_model("y ~ (1 + x | id)", MOVED, prior={"G": pyglmm.InverseWishart(1, 2)})
    build_model("y ~ (1 + x | id)", MOVED, prior={"G": pyglmm.Fixed(1)})


def test_a_far_slope_with_no_intercept_warns_unless_it_is_a_weight():
    with pytest.warns(PyglmmWarning, match=r"all the lines meet at x = 0.*us\(1 \+ x\)"):
        build_model("y ~ us(x):id", MOVED)
    build_model("y ~ us(x):record", MOVED.assign(record=MOVED.index))


def test_a_matrix_with_too_few_digits_warns():
    with pytest.warns(PyglmmWarning, match=r"I\(x\^3\) is so far from zero"):
        build_model("y ~ us(1 + x + I(x^2) + I(x^3)):id", MOVED)


def test_starting_values_are_in_the_users_basis():
    model, shift = build_model("y ~ (1 + x | id)", MOVED), np.array([[1, -MOVED.x.mean()], [0, 1]])
    centred = np.array([[1, 0.1], [0.1, 0.2]])
    (found,) = read_start({"G": shift @ centred @ shift.T}, model).matrices.values()
    np.testing.assert_allclose(found, centred, rtol=1e-6)


@pytest.fixture(scope="module")
def fits():
    options = {"nitt": 700, "burnin": 400, "thin": 1, "chains": 1, "seed": 1, "pr": True, "verbose": False}
    return [pyglmm.fit("y ~ 1 + us(1 + x):animal", data, PEDIGREE, **options) for data in (DATA, MOVED)]


def test_results_are_in_the_users_basis(fits, means_of_draws):
    """The two fits sample one posterior from one seed, so their draws differ only by the change of basis."""
    near, far = fits
    shift = np.array([[1, -2013], [0, 1]])
    first, second = (fit.covariance("animal").to_numpy().reshape(-1, 2, 2) for fit in fits)
    np.testing.assert_allclose(second, shift @ first @ shift.T, rtol=1e-3)
    np.testing.assert_array_equal(second, second.transpose(0, 2, 1))
    assert 0.05 < far.VCV["x:x.animal"].median() < 0.5
    effects = [fit.Sol.iloc[:, 1:].to_numpy().reshape(300, 2, -1) for fit in fits]
    np.testing.assert_allclose(np.linalg.inv(shift) @ effects[1], effects[0], atol=1e-3)
    values = far.breeding_values()
    np.testing.assert_allclose(values.xs("mean", axis=1, level=1).T, effects[1].mean(axis=0), rtol=1e-6)
    np.testing.assert_allclose(values.xs("sd", axis=1, level=1).T, effects[1].std(axis=0), rtol=1e-6)
    np.testing.assert_allclose(far.heritability(), near.heritability(), atol=1e-3)
    later = [
        fit.predict(data[:9].eval("x = x + 2"), marginal=None) for fit, data in zip(fits, (DATA, MOVED), strict=True)
    ]
    np.testing.assert_allclose(*later, atol=1e-3)


def test_draws_from_the_prior_are_in_the_users_basis(fits):
    layout = fits[1]._posterior.layout
    matrices = covariance_draws(layout, 4000)[:, layout.model.cells(layout.model.random[0])]
    at_the_mean = np.array([1, MOVED.x.mean()])
    half_t_median = 0.765 * DATA.y.std(ddof=0) / layout.model.random[0].relationship.spread ** 0.5
    assert np.median(at_the_mean @ matrices @ at_the_mean) ** 0.5 == pytest.approx(half_t_median, rel=0.1)


def test_a_saved_fit_keeps_its_basis(fits, tmp_path):
    fits[1].save(tmp_path / "fit.nc")
    loaded, longer = (fit.extend(20, verbose=False) for fit in (pyglmm.load(tmp_path / "fit.nc"), fits[1]))
    pd.testing.assert_frame_equal(loaded.VCV, longer.VCV)
    pd.testing.assert_frame_equal(loaded.Sol, longer.Sol)


def prior_of_predictors(model):
    """The prior mean of each record's linear predictor, and a root of their covariance matrix."""
    design = model.fixed.design.toarray()
    return model.offset + design @ model.fixed.mean, np.linalg.solve(model.fixed.root.toarray().T, design.T).T


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("count ~ site * sex + x + I(x^2) + z", "poisson"),
        ("sick ~ site + treated + x", "threshold"),
        ("count ~ trait * (site + x)", "zipoisson"),
        ("count ~ x + offset(log(exposure))", "poisson"),
    ],
)
def test_the_prior_of_fixed_effects_depends_on_no_shift_unit_or_baseline(formula, family):
    recoded = MOVED.assign(site=pd.Categorical(MOVED.site, list("dbca")), exposure=3600 * DATA.z**2)
    with warnings.catch_warnings(action="ignore", category=PyglmmWarning):  # a small cell may be separated
        models = [build_model(formula, data, family=family) for data in (DATA.eval("exposure = z ** 2"), recoded)]
    (mean, root), (other_mean, other_root) = map(prior_of_predictors, models)
    np.testing.assert_allclose(mean, other_mean, atol=0.01)
    np.testing.assert_allclose(root @ root.T, other_root @ other_root.T, atol=0.01 * (root**2).sum(axis=1).max())


@pytest.mark.parametrize("levels", [4, 260])
def test_each_cell_has_the_same_prior_whatever_its_size(levels, rng):
    cell = np.append(np.arange(levels), rng.geometric(3 / levels, 3 * levels) % levels)
    data = pd.DataFrame({"cell": cell.astype(str), "count": 1 + rng.poisson(3, len(cell))})
    model = build_model("count ~ cell", data, family="poisson")
    (mean, root), centre = prior_of_predictors(model), np.log(data["count"] + 0.5).mean()
    np.testing.assert_allclose(mean, centre)
    np.testing.assert_allclose(root @ root.T, 16 * (cell[:, None] == cell), atol=1e-8)
    assert model.fixed.root.nnz < 2 * levels
    assert (
        model.fixed.description == f"weak normal on the linear predictor of count (mean {centre:.3g}, sd 4) [default]"
    )
    assert np.log(abs(model.fixed.root.diagonal())).sum() == pytest.approx(
        np.linalg.slogdet(model.fixed.root.toarray())[1]
    )


@pytest.mark.parametrize("terms", ["trait - 1 + trait:sex", "trait * sex"])
def test_a_gaussian_trait_stays_flat_beside_a_binary_one(terms):
    model = build_model(f"cbind(y, sick) ~ {terms}", DATA, family=["gaussian", "threshold"])
    gaussian, binary = np.linalg.norm(prior_of_predictors(model)[1], axis=1).reshape(2, -1)
    assert gaussian.min() > 1e4
    np.testing.assert_allclose(binary, 4)
    assert model.fixed.description.endswith("otherwise effectively flat [default]")


def test_the_prior_of_categories_widens_with_their_fixed_residual():
    model = build_model("sick ~ 1", DATA, family="categorical", prior={"R": pyglmm.Fixed(9)})
    assert 1 / model.fixed.root[0, 0] == pytest.approx(4 * (9 + np.pi**2 / 3) ** 0.5)


def test_only_censoring_gives_a_measured_trait_a_weak_prior():
    bounds = DATA.assign(low=DATA.y, high=DATA.y + 1)
    assert build_model("cbind(low, high) ~ x", bounds, family="cengaussian").fixed.description == "effectively flat"
    bounds.loc[:20, "high"] = np.inf
    assert build_model("cbind(low, high) ~ x", bounds, family="cengaussian").fixed.description.startswith("weak")


def test_a_written_prior_of_fixed_effects_is_kept():
    fixed = build_model("count ~ x", DATA, family="poisson", prior={"B": {"mu": 1, "V": [4, 9]}}).fixed
    np.testing.assert_allclose([fixed.mean, fixed.root.diagonal()], [[1, 1], [1 / 2, 1 / 3]])
    assert build_model("count ~ x", DATA, family="poisson", prior={"B": {"mu": 1}}).fixed.root.max() < 1e-4


@pytest.mark.parametrize("side", [1, -1])
def test_a_heavily_censored_trait_is_scaled_as_a_censored_normal(side, rng):
    y, limit = rng.normal(50, 10, 300), 50 - side * 9
    hidden = side * (y - limit) > 0
    low, high = np.sort([np.where(hidden, limit, y), np.where(hidden, side * np.inf, y)], axis=0)
    model = build_model("cbind(low, high) ~ 1", pd.DataFrame({"low": low, "high": high}), family="cengaussian")
    mean, sd = stats.norm.fit(stats.CensoredData.interval_censored(low, high))
    assert hidden.mean() > 0.75
    np.testing.assert_allclose([model.fixed.mean[0], model.components[0].scale[0]], [mean, sd], rtol=1e-3)


def test_the_posterior_of_a_separated_cell_is_that_of_the_stated_prior():
    data = pd.DataFrame({"site": np.repeat(["a", "b"], [12, 6]), "y": [0, 1] * 6 + [0] * 6})
    with pytest.warns(PyglmmWarning, match="Separation"):
        fit = quick("y ~ site", data, family="threshold", nitt=6000, burnin=1000)
    centre, sd = map(float, re.search(r"mean (\S+), sd (\S+)\)", fit.summary().priors["fixed effects"]).groups())
    predictor = np.linspace(-30, 10, 2001)
    density = stats.norm.pdf(predictor, centre, sd) * stats.norm.cdf(-predictor) ** 6
    assert_mean(fit.Sol.sum(axis=1), predictor @ density / density.sum(), "the cell's predictor")


def in_herds():
    data, pedigree = pyglmm.datasets.herd()
    return data.dropna(subset="lame")[-400:].assign(herd=lambda rows: (np.arange(len(rows)) % 16).astype(str)), pedigree


def test_the_prior_of_a_liability_s_variance_offsets_many_fixed_effects():
    """Up to a heritability of 0.8, it is nearly the usual half-t divided by the pull of 13 effects."""
    priors = (
        build_model(f"lame ~ {fixed} + (1 | animal)", *in_herds(), family="threshold").random[0].components[0].prior
        for fixed in ("sex", "herd")
    )
    sd = np.linspace(0, 2, 9)
    usual, ours = (stats.t.logpdf(sd, entry.nu, scale=np.sqrt(entry.alpha_V.item())) for entry in priors)
    np.testing.assert_allclose(ours - ours[0], usual - usual[0] - 13 / 2 * np.log1p(sd**2), rtol=0.06)


def test_many_fixed_effects_get_a_warning_where_the_prior_cannot_offset_them():
    data, pedigree = in_herds()
    with pytest.warns(pyglmm.PyglmmWarning, match="16 fixed effects for 400 records.*random"):
        written = {"G": [pyglmm.HalfT(1, 3)]}
        model = build_model("lame ~ herd + (1 | animal)", data, pedigree, family="threshold", prior=written)
    replicated = build_model("lame ~ herd + (1 | sex)", data, family="threshold")
    assert [built.random[0].components[0].prior.nu for built in (model, replicated)] == [3, 3]
