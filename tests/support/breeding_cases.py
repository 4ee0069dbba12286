"""Small Gaussian models of many kinds, and the posterior of their effects by dense algebra on the records."""

import numpy as np
import pandas as pd
from scipy import linalg

import pyglmm
from pyglmm import Fixed
from support.oracles import quick, random_pedigree

RNG = np.random.default_rng(7)
PEDIGREE, A = random_pedigree(RNG, 40, founders=8)
IDS, N = PEDIGREE["id"].to_numpy(), 60
DATA = pd.DataFrame(RNG.normal(size=(N, 3)), columns=["a", "b", "x"]).assign(
    animal=RNG.choice(IDS[4:], N),
    dam=RNG.choice(IDS[:12], N),
    pen=RNG.choice(list("pqrstu"), N),
    age=RNG.uniform(20, 30, N),
    w=RNG.uniform(0.3, 5, N),
)
DATA["a"] += 10 + (np.linalg.cholesky(A) @ RNG.normal(size=40))[pd.Index(IDS).get_indexer(DATA["animal"])]
DATA["gappy"] = DATA["b"].mask(RNG.random(N) < 0.3)
G, R = np.array([[1.0, 0.4], [0.4, 0.6]]), np.array([[0.8, -0.3], [-0.3, 1.2]])
GROUPED = PEDIGREE.fillna({"dam": "local", "sire": pd.Series(RNG.choice(["local", "imported"], 40))})


def dosages(markers):
    """Draw dosages for every id. The last id is a clone of the first."""
    return pd.DataFrame(np.random.default_rng(markers).integers(3, size=(39, markers))[np.arange(40) % 39], IDS)


def genomic(markers):
    """Give a genomic relationship as `ginverse`. With fewer markers than ids, the matrix is singular."""
    return {"animal": pyglmm.genomic_relationship(dosages(markers), blend=0.01 * (markers > 40))}


def single_step(pedigree, genotyped, **options):
    return {"animal": pyglmm.single_step(pedigree, dosages(60)[-genotyped:], tolerance=1, **options)}


def known(*random, residual=0.8):
    return {"G": list(map(Fixed, random)), "R": Fixed(residual)}


ONE = {"formula": "a ~ x", "random": "animal", "prior": known(1.5)}
TWO = {"formula": "cbind(a, b) ~ trait + trait:x", "random": "us(trait):animal", "prior": known(G, residual=R)}
GAPS = TWO | {"formula": "cbind(a, gappy) ~ trait + x"}
CASES = {
    "pedigree": ONE | {"pedigree": PEDIGREE},
    "offset and prior mean": ONE
    | {
        "formula": "a ~ x + offset(age / 9)",
        "pedigree": PEDIGREE,
        "prior": known(1.5) | {"B": {"mu": [6, 1], "V": np.diag([0.5, 0.1])}},
    },
    "no fixed effects": ONE | {"formula": "b ~ 0", "ginverse": genomic(60)},
    "some ids": ONE | {"pedigree": pyglmm.inverse_a(PEDIGREE, nodes=IDS[4:])},
    "groups": ONE | {"pedigree": pyglmm.inverse_a(GROUPED, groups=["local", "imported"])},
    "gaps and weights": GAPS | {"pedigree": PEDIGREE, "weights": ["w", None]},
    "independent traits": GAPS
    | {"pedigree": PEDIGREE, "random": "idh(trait):animal", "prior": known(np.diag([1, 2]), residual=R)},
    "maternal": ONE | {"pedigree": PEDIGREE, "random": "str(animal + dam) + pen", "prior": known(G, 0.3)},
    "random regression": ONE | {"pedigree": PEDIGREE, "random": "us(1 + x):animal", "prior": known(G)},
    "unrelated": ONE | {"random": "idh(pen):animal", "prior": known(np.diag(np.arange(1.0, 7)))},
    "genomic": TWO | {"ginverse": genomic(60), "weights": "w"},
    "singular": TWO | {"ginverse": genomic(20)},
    "singular with gaps": GAPS | {"ginverse": genomic(20)},
    "single step": GAPS | {"ginverse": single_step(PEDIGREE, 12)},
    "single step with groups": ONE | {"ginverse": single_step(GROUPED, 38, groups=["local", "imported"])},
    "sampling errors": ONE | {"pedigree": PEDIGREE, "mev": "w"},
    "genomic and pens": ONE | {"ginverse": genomic(60), "random": "animal + pen", "prior": known(1.5, 0.3)},
}


def fitted(case, **options):
    return quick(**{"data": DATA, "sampler": "gibbs", "nitt": 30, "burnin": 10} | case | options)


def dense_posterior(fit, draw=0, tree=0):
    """Give the mean and covariance matrix of the first term's columns × levels, at one draw of the (co)variances."""
    model, posterior = fit._model, fit._posterior
    covariances = posterior.stored(posterior.layout.covariances)[draw]
    priors = [np.kron(covariances[model.cells(term)], _related(term, tree)) for term in model.terms]
    designs = [term.design.toarray() for term in model.random]
    designs += [term.design.toarray() / model.responses.root_weights[:, None] for term in model.residual]
    y = np.concatenate([response.data.y[0] for response in model.responses.each])
    seen, X, root = ~np.isnan(y), model.fixed.design.toarray(), model.fixed.root.toarray()
    y, X, designs = (y - model.offset - X @ model.fixed.mean)[seen], X[seen], [Z[seen] for Z in designs]
    precision = linalg.inv(sum(Z @ prior @ Z.T for Z, prior in zip(designs, priors, strict=True)))
    precision -= precision @ X @ np.linalg.solve(X.T @ precision @ X + root.T @ root, X.T @ precision)
    across = priors[0] @ designs[0].T
    return across @ precision @ y, priors[0] - across @ precision @ across.T


def _related(term, tree):
    """Give a term's dense relationship matrix. A wide normal prior stands for the flat one of a genetic group."""
    if (related := term.relationship) is None:
        return np.eye(len(term.levels))
    factor = related.pass_down(np.diag(np.where(related.is_group, 1e3, 1.0)), tree)
    return factor @ factor.T


def column(table, name):
    """Give one statistic of a table of breeding values, with the traits end to end."""
    return (table[name] if table.columns.nlevels == 1 else table.xs(name, axis=1, level=1)).to_numpy().T.ravel()
