"""The single-step relationship, against the dense formulas of the textbooks."""

import pickle

import numpy as np
import pandas as pd
import pytest
from support.monte_carlo import assert_estimate
from support.oracles import quick, random_pedigree, tabular_a

import pyglmm
from pyglmm import Fixed, PyglmmError, PyglmmWarning
from pyglmm.linalg.partial import PartialFactor


def drop_genes(rng, pedigree, markers=300, ploidy=2):
    """Genotypes of every animal of a sorted pedigree."""
    frequency, half, alleles = rng.uniform(0.3, 0.7, markers), ploidy // 2, {}
    for animal, *parents in pedigree[["id", "dam", "sire"]].itertuples(index=False):
        founder = rng.random((2, half, markers)) < frequency
        gametes = [
            new if pd.isna(parent) else rng.permuted(alleles[parent], axis=0)[:half]
            for parent, new in zip(parents, founder, strict=True)
        ]
        alleles[animal] = np.vstack(gametes)
    calls = pd.DataFrame({animal: both.sum(axis=0) for animal, both in alleles.items()}).T
    return calls.add_prefix("snp").rename_axis("id")


def dense_h(a, calls, places, blend=0.05, tune=True, ploidy=2):
    """Legarra's H, block by block."""
    p = calls.to_numpy().mean(axis=0) / ploidy
    z, a22 = calls.to_numpy() - ploidy * p, a[np.ix_(places, places)]
    g = (1 - blend) * z @ z.T / (ploidy * p @ (1 - p)) + blend * a22
    if tune:
        apart = ~np.eye(len(g), dtype=bool)
        means = [[1, np.diag(g).mean()], [1, g[apart].mean()]]
        shift, slope = np.linalg.solve(means, [np.diag(a22).mean(), a22[apart].mean()])
        g = shift + slope * g
    regression = a[:, places] @ np.linalg.inv(a22)
    return a + regression @ (g - a22) @ regression.T


def varying(calls):
    return calls.loc[:, calls.nunique() > 1]


RNG = np.random.default_rng(3)
PEDIGREE, A = random_pedigree(RNG, 120, founders=15)
EVERYONE = drop_genes(RNG, PEDIGREE)
PLACES = RNG.permutation(np.arange(20, 120))[:30]
CALLS = varying(EVERYONE.iloc[PLACES])
H = dense_h(A, CALLS, PLACES)
DATA = pd.DataFrame({"animal": PEDIGREE["id"][40:], "y": RNG.normal(size=80), "z": RNG.normal(size=80)})


def assert_is(related, expected):
    """Every view of a relationship gives this matrix."""
    every, inverse, root = np.arange(len(expected)), np.linalg.inv(expected), related.root().toarray()
    factor = related.pass_down(np.eye(len(expected)))
    np.testing.assert_allclose(related.inverse.toarray(), inverse, atol=1e-8)
    np.testing.assert_allclose(root.T @ root, inverse, atol=1e-8)
    np.testing.assert_allclose(related.between(every, every), expected, atol=1e-9)
    np.testing.assert_allclose(related.diagonal(), np.diag(expected), atol=1e-9)
    np.testing.assert_allclose(factor @ factor.T, expected, atol=1e-9)


@pytest.mark.parametrize(("blend", "tune"), [(0.05, True), (0.2, False), (0, True), (1, True)])
@pytest.mark.parametrize("places", [PLACES, np.arange(120), np.arange(25), np.array([119, 100, 77])], ids=len)
def test_h_is_that_of_the_textbooks(places, blend, tune, monkeypatch):
    for module in ("relatedness.combined", "linalg.partial"):  # so that there are several batches
        monkeypatch.setattr(f"pyglmm.{module}._MOST_CELLS", 900)
    calls = varying(EVERYONE.iloc[places])
    related = pyglmm.single_step(PEDIGREE, calls, blend, tune)
    assert list(related.ids) == list(PEDIGREE["id"])
    assert related.conflicts.empty
    assert related.added.empty
    assert_is(related, dense_h(A, calls, places, blend, tune))


def test_a_partial_factor_has_a_sparse_head_and_a_dense_tail(rng):
    inverse = pyglmm.inverse_a(random_pedigree(rng, 400, founders=40)[0]).inverse.tocsr()
    first, rest = np.split(rng.permutation(400), [330])
    factor = PartialFactor(inverse, first)
    assert len(factor.head)
    assert len(factor.tail)
    rows = factor.rows().toarray()
    np.testing.assert_allclose((rows.T @ rows)[first], inverse[first].toarray(), atol=1e-10)
    assert not rows[rest].any()
    assert factor.least_entries <= np.count_nonzero(rows) + len(factor.tail) * 400


def test_paths_in_any_order_and_spelling(file):
    numbers = {f"a{i}": i + 1 for i in range(120)}
    shuffled = PEDIGREE.map(lambda animal: f"{numbers.get(animal, 0):04}").sample(frac=1, random_state=1)
    related = pyglmm.single_step(
        file(shuffled.to_csv(index=False), "pedigree.csv"), file(CALLS.rename(numbers).to_csv(), "calls.csv")
    )
    assert_is(related, H[np.ix_(shuffled.index, shuffled.index)])


def test_tetraploids(rng):
    calls = varying(drop_genes(rng, PEDIGREE, ploidy=4).iloc[PLACES])
    related = pyglmm.single_step(PEDIGREE, calls, ploidy=4)
    assert related.conflicts.empty
    assert_is(related, dense_h(A, calls, PLACES, ploidy=4))


def test_a_pedigree_of_sires_and_maternal_grandsires(rng):
    sires, grandsires = (np.array([-1 if i < 5 else rng.integers(i) for i in range(40)]) for _ in range(2))
    ids = np.array([*(f"a{i}" for i in range(40)), None])
    dams, both = np.ravel([[-1, 2 * i] for i in range(40)]), np.ravel([grandsires, sires], order="F")
    a = tabular_a(dams, np.where(both < 0, -1, 2 * both + 1))[1::2, 1::2]  # each bull follows a dam of his own
    calls = varying(EVERYONE[25:40])
    pedigree = pd.DataFrame({"id": ids[:-1], "sire": ids[sires], "mgs": ids[grandsires]})
    assert_is(pyglmm.single_step(pedigree, calls, tolerance=1), dense_h(a, calls, np.arange(25, 40)))


def test_genetic_groups_leave_h_to_the_departures_from_their_means():
    grouped = PEDIGREE.copy()
    grouped.loc[grouped["sire"].isna() & (grouped.index % 2 == 0), "sire"] = "imported"
    shares = pyglmm.inverse_a(grouped, groups=["imported"]).group_shares()
    departures = np.hstack([np.eye(120), -shares.to_numpy()[:120]])
    expected = departures.T @ np.linalg.inv(H) @ departures
    related = pyglmm.single_step(grouped, CALLS, groups=["imported"])
    np.testing.assert_allclose(related.inverse.toarray(), expected, atol=1e-8)
    np.testing.assert_allclose((related.root().T @ related.root()).toarray(), expected, atol=1e-8)
    np.testing.assert_allclose(related.pass_down(np.eye(121)[:, 120:]), shares, atol=1e-9)
    np.testing.assert_allclose(related.diagonal()[:120], np.diag(H))
    assert quick("y ~ 1", DATA, related, random="animal").breeding_values().index[-1] == "imported"


def test_genotyped_ids_that_the_pedigree_lacks_are_reported_and_become_founders():
    calls = CALLS.rename({CALLS.index[0]: "stray"})
    with pytest.warns(PyglmmWarning, match=r"not in the pedigree .* \(1 of 30\): 'stray'"):
        related = pyglmm.single_step(PEDIGREE, calls)
    assert list(related.added) == ["stray"] == list(related.ids[120:])
    a = np.pad(A, (0, 1))
    a[120, 120] = 1
    assert_is(related, dense_h(a, calls, np.append(120, PLACES[1:])))


@pytest.mark.filterwarnings("ignore:.*missing calls")
@pytest.mark.parametrize("dosages", [False, True])
def test_a_wrong_parent_is_reported(dosages, rng):
    child, wrong = PEDIGREE.iloc[-1]["id"], PEDIGREE["id"][A[-1].argmin()]
    pedigree = PEDIGREE.assign(sire=PEDIGREE["sire"].mask(PEDIGREE["id"] == child, wrong))
    whole = varying(EVERYONE).mask(lambda calls: rng.random(calls.shape) < 0.1)
    calls = (whole + dosages * rng.uniform(-0.2, 0.2, whole.shape)).clip(0, 2).round(2)
    with pytest.warns(PyglmmWarning, match=f"contradict 1 of .*'{wrong}' as the sire of '{child}'"):
        related = pyglmm.single_step(pedigree, calls)
    gaps = (whole.loc[child] - whole.loc[wrong]).abs().dropna()
    assert related.conflicts.to_numpy().tolist() == [
        [child, "sire", wrong, (gaps == 2).sum(), len(gaps), (gaps == 2).mean()]
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"blend": 1.5}, "blend must be"),
        ({"tolerance": "1%"}, "tolerance must be"),
        ({"tune": "no"}, "tune must be"),
        ({"blend": 0, "tune": False}, "rank 29.* Raise blend"),
        ({"genotypes": CALLS.rename(lambda animal: f"x{animal}")}, "No genotyped id is in the pedigree"),
        ({"pedigree": pyglmm.inverse_a(PEDIGREE)}, "needs the pedigree itself"),
    ],
)
def test_what_cannot_be_done_is_refused(arguments, message):
    with pytest.raises(PyglmmError, match=message):
        pyglmm.single_step(**{"pedigree": PEDIGREE, "genotypes": CALLS} | arguments)


@pytest.mark.parametrize("sampler", ["auto", "gibbs"])
def test_a_fit_gives_every_animals_blup_and_reliability(sampler, tmp_path):
    related, prior = pyglmm.single_step(PEDIGREE, CALLS), {"G": Fixed(2), "R": Fixed(1)}
    fit = quick("y ~ 1", DATA, ginverse={"animal": related}, random="animal", prior=prior, sampler=sampler, nitt=4100)
    design = np.hstack([np.ones((80, 1)), np.eye(120)[40:]])
    covariance = np.linalg.inv(design.T @ design + np.pad(np.linalg.inv(2 * H), (1, 0)))
    mean, variance = (covariance @ design.T @ DATA["y"].to_numpy())[1:], np.diag(covariance)[1:]
    values = fit.breeding_values()
    assert_estimate(values["mean"], mean, np.sqrt(variance / 4000), "means")
    assert_estimate(values["sd"] ** 2, variance, variance * np.sqrt(2 / 4000), "variances")
    np.testing.assert_allclose(values["reliability"], (1 - values["sd"] ** 2 / (2 * np.diag(H))).clip(0))
    fit.save(tmp_path / "fit.nc")
    young = pd.DataFrame({"animal": ["a3", "a25"]})
    for again in (pyglmm.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(again.breeding_values(), values)
        np.testing.assert_array_equal(again.predict(young, marginal=None), fit.predict(young, marginal=None))
        assert again.simulate(seed=1).equals(fit.simulate(seed=1))


def test_the_equations_are_built_without_a_root(force):
    force("marginal")
    related = pyglmm.single_step(PEDIGREE, CALLS)
    quick("y ~ 1", DATA, related, random="animal")
    assert "_factored" not in vars(related)
