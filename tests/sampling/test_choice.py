"""Which scheme "auto" takes for each kind of structure. No chain is run, so the models can be large."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import pyglmm
from pyglmm.latent.layout import Layout
from pyglmm.model.build import build_model
from pyglmm.sampling.samplers import choice
from pyglmm.sampling.samplers.gradient import GradientSampler

RNG = np.random.default_rng(5)
HERD, PEDIGREE = pyglmm.datasets.herd()
HERD = HERD.assign(**{f"t{j}": RNG.normal(size=len(HERD)) for j in range(8)})
HERD = HERD.assign(
    **{f"n{j}": RNG.poisson(2, len(HERD)) for j in range(8)}, **{f"b{j}": HERD[f"t{j}"] > 0 for j in range(3)}
)
GENOTYPES = pyglmm.read_genotypes(RNG.integers(3, size=(len(HERD), 300)), HERD["animal"])
RATINGS = pd.DataFrame(
    {"y": RNG.normal(size=40_000), "a": RNG.integers(2000, size=40_000), "b": RNG.integers(1000, size=40_000)}
)
TRIAL = pd.MultiIndex.from_product([range(30), list("ABCDEFGHIJKLMNOP")], names=["gen", "site"]).to_frame(index=False)
TRIAL = TRIAL.assign(y=RNG.normal(size=len(TRIAL)))
WIDE_TRIAL = pd.concat([TRIAL, TRIAL.assign(site=TRIAL.site.str.lower(), y=RNG.normal(size=len(TRIAL)))])


def several(prefix, count):
    return f"cbind({', '.join(f'{prefix}{j}' for j in range(count))}) ~ trait - 1"


def genomic(**options):
    return {"ginverse": {"animal": pyglmm.genomic_relationship(GENOTYPES, **options)}}


@pytest.fixture(autouse=True)
def without_pilot_runs(monkeypatch):
    strata = SimpleNamespace(name="strata", expected_cost=0, checked=lambda _: strata)
    monkeypatch.setattr(choice, "StrataSampler", lambda _: strata)
    monkeypatch.setattr(GradientSampler, "checked", lambda sampler: sampler)
    monkeypatch.setattr(choice._Schemes, "marginal", lambda _: type("Marginal", (), {"name": "marginal"}))
    monkeypatch.setattr(choice._Schemes, "unless_rough", lambda _, marginal: marginal)


@pytest.mark.parametrize(
    ("expected", "formula", "data", "options"),
    [
        ("marginal", "t0 ~ sex + (1 | animal)", HERD, {"pedigree": PEDIGREE}),
        ("marginal", "n0 ~ sex + (1 | animal)", HERD, {"pedigree": PEDIGREE, "family": "poisson"}),
        ("spectral", several("t", 8) + " + us(trait):animal", HERD, {"pedigree": PEDIGREE}),
        ("spectral", "t0 ~ sex + (1 | animal)", HERD, genomic()),
        ("spectral", "b0 ~ sex + (1 | animal)", HERD, genomic() | {"family": "threshold"}),
        ("spectral", "y ~ site + fa(site, 2):gen", TRIAL, {}),
        ("marginal-hamiltonian", "y ~ site + fa(site, 2):gen", WIDE_TRIAL.sample(frac=0.5, random_state=1), {}),
        (
            "strata",
            several("t", 3) + " + us(trait):animal + us(trait):dam",
            HERD.assign(dam=HERD.index % 200),
            {"pedigree": PEDIGREE},
        ),
        ("factor-scores", "t0 ~ site + fa(site, 2):animal", HERD.assign(site=(HERD.index % 8).astype(str)), genomic()),
        ("collapsed", "y ~ (1 | a) + (1 | b)", RATINGS, {}),
        ("non-centred", several("n", 8), HERD[:200], {"family": "poisson"}),
        ("non-centred", several("b", 3) + " + us(trait):animal", HERD, {"pedigree": PEDIGREE, "family": "threshold"}),
    ],
)
def test_the_scheme_follows_the_structure_and_can_be_had_again_by_name(expected, formula, data, options):
    layout = Layout(build_model(formula, data, **options))
    assert choice.choose("auto", layout, "auto", False).name == expected
    assert choice.choose(expected, layout, "auto", False).name == expected


@pytest.mark.parametrize("blend", [0, 0.01])
def test_a_genomic_fit_inverts_nothing(blend, monkeypatch):
    options = genomic(blend=blend)
    for method in ("root", "precision"):
        monkeypatch.setattr(type(options["ginverse"]["animal"]), method, lambda *_: pytest.fail("it was inverted"))
    fit = pyglmm.fit(several("t", 2) + " + us(trait):animal", HERD[:1000], nitt=20, chains=1, verbose=False, **options)
    assert "spectral" in str(fit.summary())
    assert (fit.breeding_values().xs("sd", axis=1, level=1).iloc[1000:] > 0).all(axis=None)


def test_each_dense_term_has_a_rotation_and_none_is_factored():
    related = dict.fromkeys(["animal", "twin"], genomic()["ginverse"]["animal"])
    model = build_model("t0 ~ sex", HERD.assign(twin=HERD["animal"]), random="animal + twin", ginverse=related)
    sampler = choice.choose("auto", Layout(model), "auto", False)
    assert (sampler.description, sampler.others.each) == ("spectral in animal and twin", [])


def test_independent_levels_need_no_room_for_a_decomposition(monkeypatch):
    monkeypatch.setattr("pyglmm.limits.memory_at_hand", lambda: 1e9)
    data = pd.DataFrame({"y": RNG.normal(size=40_000), "g": np.arange(40_000) % 20_000})
    sampler = choice.choose("spectral", Layout(build_model("y ~ (1 | g)", data)), "auto", False)
    np.testing.assert_allclose(sampler.rotations[0].spectrum.values, 2)
