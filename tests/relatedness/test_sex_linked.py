"""Sex-linked relationships, against a table of the chances that two chromosomes are identical by descent."""

import numpy as np
import pandas as pd
import pytest
from support.oracles import quick

import pyglmm
from pyglmm import Fixed, PyglmmError, PyglmmWarning

# How much a female expresses of her maternal and her paternal X, and a male of his one.
DOSAGES = {"none": (1, 1, 1), "doubled": (1, 1, 2), "halved": (0.5, 0.5, 1), "imprinted": (1, 0, 1)}


def flock(rng, size=60):
    """A sorted, inbred pedigree in which the even animals are female."""
    parents = [
        [None if i < 4 or rng.random() < 0.15 else f"a{rng.choice(np.arange(sex, i, 2))}" for sex in (0, 1)]
        for i in range(size)
    ]
    frame = pd.DataFrame(parents, columns=["dam", "sire"], dtype=object)
    return frame.assign(id=[f"a{i}" for i in range(size)], sex=["F", "M"] * (size // 2))


def by_descent(pedigree):
    """For each animal's maternal and paternal X in turn. A male's second is a stand-in, which nobody inherits."""
    place, chances = {animal: 2 * i for i, animal in enumerate(pedigree["id"])}, np.eye(2 * len(pedigree))
    for i, (dam, sire) in enumerate(zip(pedigree["dam"], pedigree["sire"], strict=True)):
        if pd.notna(dam):
            chances[2 * i, : 2 * i] = chances[: 2 * i, 2 * i] = chances[place[dam] : place[dam] + 2, : 2 * i].mean(0)
        if pd.notna(sire):
            chances[2 * i + 1, : 2 * i + 1] = chances[: 2 * i + 1, 2 * i + 1] = chances[place[sire], : 2 * i + 1]
    return chances


def dense_s(pedigree, dosage="none"):
    maternal, paternal, single = DOSAGES[dosage]
    doses = np.where((pedigree["sex"] == "F").to_numpy()[:, None], [maternal, paternal], [single, 0])
    expressed = np.kron(np.eye(len(pedigree)), np.ones(2)) * doses.ravel()
    return expressed @ by_descent(pedigree) @ expressed.T / 2


def matrix_of(related, size):
    return np.linalg.inv(related.inverse.toarray())[:size, :size]


FLOCK = flock(np.random.default_rng(2))
S = dense_s(FLOCK)


@pytest.mark.parametrize("dosage", DOSAGES)
@pytest.mark.parametrize("system", ["XY", "ZW"])
def test_s_is_the_covariance_of_the_expressed_chromosomes(dosage, system):
    birds = FLOCK.rename(columns={"dam": "sire", "sire": "dam"}).replace({"sex": {"F": "M", "M": "F"}})
    pedigree, single = (FLOCK, "M") if system == "XY" else (birds, "F")
    related, expected = pyglmm.sex_linked(pedigree, heterogametic=single, dosage=dosage), dense_s(FLOCK, dosage)
    inbreeding = np.diag(by_descent(FLOCK), 1)[::2] * (FLOCK["sex"] == "F")
    assert inbreeding.max() > 0.2
    np.testing.assert_allclose(matrix_of(related, 60), expected, atol=1e-10)
    np.testing.assert_allclose(related.diagonal()[:60], np.diag(expected))
    np.testing.assert_allclose(related.inbreeding[:60], inbreeding)
    assert related.inverse.nnz <= 7 * len(related.ids)


def test_sexes_in_a_file_or_by_id_or_from_being_a_parent(file):
    is_parent = FLOCK["id"].isin(FLOCK[["dam", "sire"]].stack())
    coded = FLOCK["sex"].map({"M": 1, "F": 2}).mask(is_parent & (FLOCK.index > 20), 0)
    for pedigree, sex, single in [
        (file(FLOCK.drop(columns="sex").assign(Sex=coded).to_csv(index=False), "flock.csv"), "sex", 1),
        (FLOCK.assign(sex=FLOCK["sex"].map({"M": 0, "F": 1})), "sex", 0),
        (FLOCK.drop(columns="sex"), dict(FLOCK.loc[~is_parent, ["id", "sex"]].to_numpy()), "male"),
        (FLOCK, FLOCK[~is_parent].set_index("id")["sex"].replace("M", "ram"), "ram"),
    ]:
        np.testing.assert_allclose(matrix_of(pyglmm.sex_linked(pedigree, sex, heterogametic=single), 60), S, atol=1e-10)


def test_a_maternal_grandsire_passes_his_x_through_an_unnamed_dam():
    bulls = pd.DataFrame({"id": list("abc"), "sire": [None, None, "a"], "mgs": [None, None, "b"], "sex": "M"})
    related = pyglmm.sex_linked(bulls, heterogametic="M")
    np.testing.assert_allclose(matrix_of(related, 3), [[0.5, 0, 0], [0, 0.5, 0.25], [0, 0.25, 0.5]], atol=1e-12)


def changed(column, row, value):
    return FLOCK.assign(**{column: FLOCK[column].mask(FLOCK.index == row, value)})


def test_an_animal_with_no_sex_and_no_offspring_is_left_out():
    with pytest.warns(PyglmmWarning, match="'a59' have no sex"):
        related = pyglmm.sex_linked(changed("sex", 59, "U"), heterogametic="M")
    np.testing.assert_allclose(matrix_of(related, 60), S[:59, :59], atol=1e-10)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sex": "gender"}, "no column 'gender'"),
        ({"sex": ["M", "F"]}, "sex must be"),
        ({"heterogametic": "X"}, "must be one of the sexes, 'F', 'M'"),
        ({"dosage": "halfed"}, "Did you mean 'halved'"),
        ({"pedigree": changed("sex", 59, "ram")}, "Use two labels"),
        ({"pedigree": changed("sex", 0, "M")}, "'a0' contradict"),
        ({"pedigree": changed("sire", 59, "a0")}, "'a0' are both dams and sires"),
    ],
)
def test_faulty_sexes_are_refused(arguments, message):
    with pytest.raises(PyglmmError, match=message):
        pyglmm.sex_linked(**{"pedigree": FLOCK, "heterogametic": "M"} | arguments)


def test_each_sex_has_its_own_share_of_variance_in_a_saved_fit(rng, tmp_path):
    data = FLOCK.assign(animal=FLOCK["id"], x=FLOCK["id"], y=rng.normal(size=60))
    ginverse, prior = {"x": pyglmm.sex_linked(FLOCK, heterogametic="M")}, {"G": [Fixed(1), Fixed(2)], "R": Fixed(1)}
    quick("y ~ sex", data, FLOCK, random="animal + x", ginverse=ginverse, prior=prior).save(tmp_path / "fit.nc")
    fit = pyglmm.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(fit.heritability("x", by="sex").mean(), [2 / 4, 1 / 3])
    np.testing.assert_allclose(fit.heritability(), 1 / 3.5)
    values = fit.breeding_values("x")
    np.testing.assert_allclose(values["reliability"], (1 - values["sd"] ** 2 / (2 * np.diag(S))).clip(0))
