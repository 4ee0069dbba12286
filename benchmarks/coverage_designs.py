"""The designs of `interval_coverage.py`. Each simulates data from the model that it fits, and knows the true values."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import pyglmm

Call = dict[str, Any]  # the arguments of `fit`


@dataclass(frozen=True)
class Design:
    simulate: Callable[[np.random.Generator], Call]
    effect: tuple[str, float]  # a column of Sol, and its true value
    variance: tuple[str, float] | None = None  # a column of VCV
    heritability: float | None = None  # of the first trait
    correlation: tuple[str, float] | None = None  # between a term's first two columns
    draws: int = 1000  # after burn-in. Designs that mix slowly have more


def respond(family: str, latent: np.ndarray, rng: np.random.Generator) -> tuple[str, dict[str, np.ndarray]]:
    """Give the left of the formula and its columns, from latent variables that include their residuals."""
    match family:
        case "threshold":
            return "y", {"y": 1 * (latent > 0)}
        case "categorical":
            return "y", {"y": rng.binomial(1, expit(latent))}
        case "ordinal":
            return "y", {"y": np.searchsorted([0, 1, 2.5], latent + rng.normal(size=len(latent)))}
        case "poisson":
            return "y", {"y": rng.poisson(np.exp(latent))}
        case "exponential":
            return "y", {"y": rng.exponential(np.exp(-latent))}
        case "binomial":
            alive = rng.binomial(8, expit(latent))
            return "cbind(alive, dead)", {"alive": alive, "dead": 8 - alive}
        case "cengaussian":  # anything below 0 is undetected
            return "cbind(low, high)", {"low": np.where(latent < 0, -np.inf, latent), "high": latent.clip(0)}
    return "y", {"y": latent}


def grouped(
    sizes: Sequence[int],
    variance: float,
    family: str = "gaussian",
    *,
    mean: float = 0.0,
    slope: float = 0.5,
    residual: float = 1.0,
    between: bool = False,
    idle: int = 0,
) -> Design:
    """Random intercepts and a covariate, which may vary only `between` groups. `idle` more have no effect."""
    group = np.repeat(np.arange(len(sizes)), sizes)

    def simulate(rng: np.random.Generator) -> Call:
        x = rng.normal(size=len(sizes))[group] if between else rng.normal(size=len(group))
        effects = rng.normal(0, variance**0.5, len(sizes))[group]
        left, columns = respond(family, rng.normal(mean + slope * x + effects, residual**0.5), rng)
        others = {f"z{j}": rng.normal(size=len(group)) for j in range(idle)}
        data = pd.DataFrame({"x": x, "g": group} | columns | others)
        return {"formula": f"{left} ~ {' + '.join(['x', *others])} + (1 | g)", "data": data, "family": family}

    return Design(simulate, ("x", slope), ("g", variance))


def crossed(rows: int, columns: int) -> Design:
    """Two factors, with a third of the cells empty."""

    def simulate(rng: np.random.Generator) -> Call:
        a, b = np.nonzero(rng.random((rows, columns)) < 2 / 3)
        y = rng.normal(rng.normal(size=rows)[a] + rng.normal(0, 0.5, columns)[b])
        return {"formula": "y ~ (1 | a) + (1 | b)", "data": pd.DataFrame({"y": y, "a": a, "b": b})}

    return Design(simulate, ("(Intercept)", 0), ("b", 0.25))


def meta_analysis(studies: int, variance: float) -> Design:
    def simulate(rng: np.random.Generator) -> Call:
        sampling = 4 / rng.integers(20, 200, studies)
        data = pd.DataFrame({"y": rng.normal(0.3, np.sqrt(variance + sampling)), "v": sampling})
        return {"formula": "y ~ 1", "data": data, "mev": "v"}

    return Design(simulate, ("(Intercept)", 0.3), ("units", variance))


def slopes(groups: int, times: np.ndarray, variance: float, family: str = "gaussian", curved: bool = False) -> Design:
    """Each group has a line, or a parabola. At the mean time its intercept and slope have a correlation of 0.3."""
    group, time = np.repeat(np.arange(groups), len(times)), np.tile(times, groups)
    centred, covariance = time - times.mean(), 0.3 * (0.5 * variance) ** 0.5
    terms = "t + I(t^2)" if curved else "t"

    def simulate(rng: np.random.Generator) -> Call:
        level, slope = rng.multivariate_normal([0.5, 0.1], [[0.5, covariance], [covariance, variance]], groups)[group].T
        bend = curved * rng.normal(0, 0.1, groups)[group]
        latent = rng.normal(level + slope * centred + bend * centred**2, 0.4 if family == "poisson" else 1)
        left, columns = respond(family, latent, rng)
        data = pd.DataFrame({"t": time, "g": group} | columns)
        return {"formula": f"{left} ~ {terms} + (1 + {terms} | g)", "data": data, "family": family}

    if curved:
        return Design(simulate, ("I(t^2)", 0), ("I(t^2):I(t^2).g", 0.01))
    return Design(simulate, ("t", 0.1), ("t:t.g", variance), correlation=None if times.mean() else ("g", 0.3))


def zeros(family: str, count: int, logit: float) -> Design:
    """Counts in 15 groups, with extra zeros or a hurdle. The fixed effect that is judged is the logit of a zero."""
    group, prefix = np.arange(count) % 15, family[:2]

    def simulate(rng: np.random.Generator) -> Call:
        rate = np.exp(rng.normal(1 + rng.normal(0, 0.5, 15)[group], 0.4))
        y = rng.poisson(rate)
        while prefix == "hu" and not y.all():
            y = np.where(y > 0, y, rng.poisson(rate))
        data = pd.DataFrame({"y": y * (rng.random(count) > expit(rng.normal(logit, 1, count))), "g": group})
        return {"formula": "y ~ trait - 1 + idh(at.level(trait, 1)):g", "data": data, "family": family}

    return Design(simulate, (f"trait{prefix}_y", logit), ("at.level(trait, 1).g", 0.25))


def rare_level(family: str, effect: float) -> Design:
    """A factor whose last level has 8 of 80 records, which are often all zeros."""
    site = np.repeat(["a", "b", "c"], [42, 30, 8])

    def simulate(rng: np.random.Generator) -> Call:
        left, columns = respond(family, rng.normal(effect * (site == "c"), 0.5 if family == "poisson" else 1), rng)
        return {"formula": f"{left} ~ site", "data": pd.DataFrame({"site": site} | columns), "family": family}

    return Design(simulate, ("sitec", effect))


class Families:
    """Each sire has three dams, and each dam a brood. Only the offspring have records."""

    def __init__(self, broods: Sequence[int]) -> None:
        self.dam = np.repeat(np.arange(len(broods)), broods)
        self.sire = self.dam // 3
        young = pd.DataFrame({"animal": range(len(self.dam)), "dam": self.dam, "sire": self.sire}).astype(str)
        young = young.radd(["o", "d", "s"])
        parents = pd.DataFrame({"animal": pd.concat([young["dam"], young["sire"]]).unique()})
        self.relationship = pyglmm.inverse_a(pd.concat([parents, young]))
        self.frame = young[["animal", "dam"]].assign(male=np.arange(len(young)) % 2)

    def breeding_values(self, G: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        sires, dams, mendelian = (rng.multivariate_normal(np.zeros(len(G)), G, len(self.dam)) for _ in range(3))
        return (sires[self.sire] + dams[self.dam]) / 2 + mendelian / 2**0.5

    def call(self, formula: str, columns: dict[str, np.ndarray], family: Any) -> Call:
        data = self.frame.assign(**columns)
        return {"formula": formula, "data": data, "family": family, "ginverse": {"animal": self.relationship}}


def animal(
    broods: Sequence[int], genetic: float, family: str = "gaussian", *, residual: float = 1.0, maternal: float = 0.0
) -> Design:
    families = Families(broods)

    def simulate(rng: np.random.Generator) -> Call:
        latent = 0.3 * families.frame["male"].to_numpy() + families.breeding_values(np.array([[genetic]]), rng)[:, 0]
        latent += rng.normal(0, maternal**0.5, len(broods))[families.dam]
        left, columns = respond(family, rng.normal(latent, residual**0.5), rng)
        return families.call(f"{left} ~ male + (1 | animal)" + " + (1 | dam)" * bool(maternal), columns, family)

    heritability, slow = genetic / (genetic + maternal + residual), maternal or family == "threshold"
    return Design(simulate, ("male", 0.3), ("animal", genetic), heritability, draws=4000 if slow else 1000)


def in_fixed_herds(genetic: float) -> Design:
    """A threshold trait. Each of 20 herds has 10 of the 200 animals, at random."""
    families = Families([5] * 40)

    def simulate(rng: np.random.Generator) -> Call:
        herd = rng.permutation(200) % 20
        latent = 0.3 * families.frame["male"].to_numpy() + families.breeding_values(np.array([[genetic]]), rng)[:, 0]
        left, columns = respond("threshold", rng.normal(latent + rng.normal(0, 0.5, 20)[herd]), rng)
        return families.call(f"{left} ~ male + factor(herd) + (1 | animal)", columns | {"herd": herd}, "threshold")

    return Design(simulate, ("male", 0.3), ("animal", genetic), genetic / (genetic + 1), draws=2000)


def two_traits(broods: Sequence[int], correlation: float, second: str = "gaussian") -> Design:
    """Both heritabilities are 0.4, and the residual correlation is 0.2."""
    families, G = Families(broods), 2 / 3 * np.array([[1, correlation], [correlation, 1]])

    def simulate(rng: np.random.Generator) -> Call:
        residuals = rng.multivariate_normal([0, 0], [[1, 0.2], [0.2, 1]], len(families.dam))
        first, latent = (families.breeding_values(G, rng) + residuals).T
        columns = {"w": first} | respond(second, latent, rng)[1]
        return families.call("cbind(w, y) ~ trait - 1 + us(trait):animal", columns, ["gaussian", second])

    draws = 3000 if sum(broods) < 200 else 1000
    return Design(simulate, ("traity", 0), ("traity:traity.animal", 2 / 3), 0.4, ("animal", correlation), draws)


def phylogeny(species: int, signal: float) -> Design:
    data, tree = pyglmm.datasets.species()
    relationship = pyglmm.inverse_a(tree)
    tips = relationship.ids.get_indexer(data["animal"][:species])
    root = np.linalg.cholesky(np.linalg.inv(relationship.inverse.toarray())[np.ix_(tips, tips)])

    def simulate(rng: np.random.Generator) -> Call:
        x = rng.normal(size=species)
        y = rng.normal(0.5 * x + signal**0.5 * root @ rng.normal(size=species), (1 - signal) ** 0.5)
        frame = pd.DataFrame({"y": y, "x": x, "animal": data["animal"][:species]})
        return {"formula": "y ~ x + (1 | animal)", "data": frame, "ginverse": {"animal": relationship}}

    return Design(simulate, ("x", 0.5), ("animal", signal), signal)


UNEVEN = [1, 1, 1, 2, 2, 3, 3, 5, 8, 12, 20, 42]
UNEVEN_BROODS = [1, 1, 2, 2, 3, 4, 5, 6, 12] * 4
YEARS = np.arange(2010.0, 2018)

DESIGNS = {
    "4 groups of 10": grouped([10] * 4, 0.5),
    "8 groups of 5, covariate between groups": grouped([5] * 8, 0.5, between=True),
    "12 groups of 1 to 42": grouped(UNEVEN, 0.5),
    "20 groups of 5, variance 0.05 of the residual's": grouped([5] * 20, 0.05),
    "6 groups of 5, variance 20 times the residual's": grouped([5] * 6, 20),
    "12 × 6 crossed, with gaps": crossed(12, 6),
    "meta-analysis of 8 studies": meta_analysis(8, 0.05),
    "slopes, 10 groups of 5": slopes(10, np.arange(5.0) - 2, 0.16),
    "slopes on calendar years, 30 groups of 8": slopes(30, YEARS, 0.16),
    "parabolas on calendar years, 20 groups of 8": slopes(20, YEARS, 0.16, curved=True),
    "Poisson slopes on calendar years, 15 groups of 8": slopes(15, YEARS, 0.04, "poisson"),
    "animal, 90 records, h² 0.3": animal([5] * 18, 0.3, residual=0.7),
    "animal, 144 records in uneven broods, h² 0.1": animal(UNEVEN_BROODS, 0.1, residual=0.9),
    "animal, 120 records, h² 0.8": animal([4] * 30, 0.8, residual=0.2),
    "animal and dam, 180 records, h² 0.3": animal([5] * 36, 0.3, residual=0.5, maternal=0.2),
    "threshold animal, 180 records, h² 0.33": animal([5] * 36, 0.5, "threshold"),
    "threshold animal, 180 records, h² 0.75": animal([5] * 36, 3, "threshold"),
    "threshold animal, 200 records in 20 fixed herds, h² 0.23": in_fixed_herds(0.3),
    "threshold animal, 200 records in 20 fixed herds, h² 0.5": in_fixed_herds(1),
    "Poisson animal, 120 records, h² 0.5": animal([4] * 30, 0.3, "poisson", residual=0.3),
    "two traits, 90 animals": two_traits([5] * 18, 0.5),
    "two traits, 90 animals, strongly correlated": two_traits([5] * 18, 0.9),
    "two traits, 450 animals": two_traits([5] * 90, 0.5),
    "Gaussian and threshold traits, 120 animals": two_traits([5] * 24, 0.5, "threshold"),
    "phylogeny of 40 species, signal 0.6": phylogeny(40, 0.6),
    "logit, 20 groups of 6": grouped([6] * 20, 1, "categorical"),
    "logit, 30 groups of 4, variance 9": grouped([4] * 30, 9, "categorical"),
    "logit, 20 groups of 10, 8% successes": grouped([10] * 20, 1, "categorical", mean=-3.3),
    "logit, 12 groups of 1 to 42, slope 4": grouped(UNEVEN, 1, "categorical", slope=4),
    "probit, 15 groups of 8, 10 covariates": grouped([8] * 15, 0.5, "threshold", slope=1, idle=9),
    "logit, a rare level often separated": rare_level("categorical", -2.5),
    "ordinal, 15 groups of 8": grouped([8] * 15, 1, "ordinal", mean=1),
    "binomial of 8 trials, 10 groups of 4": grouped([4] * 10, 0.5, "binomial", residual=0.3),
    "Poisson, 12 groups of 1 to 42": grouped(UNEVEN, 0.5, "poisson", mean=1, residual=0.2),
    "Poisson, 20 groups of 6, mostly zeros": grouped([6] * 20, 2, "poisson", mean=-2.5, residual=0.2),
    "Poisson, a rare level often all zeros": rare_level("poisson", -2.5),
    "zero-inflated Poisson, 120 records, 30% extra zeros": zeros("zipoisson", 120, -1),
    "zero-inflated Poisson, 120 records, 7% extra zeros": zeros("zipoisson", 120, -3),
    "hurdle Poisson, 90 records": zeros("hupoisson", 90, -0.5),
    "exponential, 10 groups of 8": grouped([8] * 10, 0.5, "exponential", mean=-6, residual=0.2),
    "Gaussian, 15 groups of 8, 80% censored": grouped([8] * 15, 1, "cengaussian", mean=-1.3),
}
