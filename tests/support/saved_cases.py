"""The fits in `saved/`, and what is recorded of each.

`python saved_cases.py FOLDER`, run with a release installed, writes those that the folder lacks, in that release's
format. It keeps to public names where it can, so that any release can run it.
"""

import json
import sys
import threading
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pyglmm

CHICKS, PEDIGREE = pyglmm.datasets.cross_fostering()
SPECIES, TREE = pyglmm.datasets.species()
ORCHARD = pyglmm.datasets.orchard()[0][:30]
ROW = np.arange(48)
FEW = CHICKS[:48].assign(
    score=pd.Categorical(CHICKS.ticks[:48] % 3, [2, 0, 1], ordered=True),
    year=2000.0 + ROW % 6,
    site=np.array(list("abcd"))[ROW % 4],
    week=ROW % 4,
    x=np.sin(ROW),
    v=0.05 + ROW % 3 / 20,
    eggs=CHICKS.ticks[:48] * (ROW % 3 > 0),
    alive=1 + ROW % 4,
    dead=CHICKS.ticks[:48] % 3,
    p=0.2 + ROW % 3 / 4,
)
FEW_PEDIGREE = pyglmm.prune_ped(PEDIGREE, FEW.animal)
GENOTYPES = pd.DataFrame(
    np.random.default_rng(1).binomial(2, 0.4, (34, 20)),
    [f"tree{i + 1}" for i in range(34)],
    [f"m{j}" for j in range(20)],
)
TWO = "cbind(tarsus, back) ~ trait - 1"

CASES = {
    "several_traits": {
        "formula": f"{TWO} + trait:sex",
        "pedigree": FEW_PEDIGREE,
        "random": "us(trait):animal + idh(trait):fosternest",
        "pr": True,
    },
    "mixed_families": {
        "formula": "cbind(tarsus, ticks, score) ~ trait - 1 + idh(trait):dam",
        "family": ["gaussian", "poisson", "threshold"],
        "data": FEW.assign(tarsus=FEW.tarsus.where(ROW % 7 > 0)),
        "pl": True,
    },
    "phylogeny": {"formula": "log_mass ~ latitude + (1 | animal)", "data": SPECIES[:25], "pedigree": TREE},
    "fa": {"formula": "tarsus ~ site", "random": "fa(site, 1):dam"},
    "splines": {"formula": "tarsus ~ poly(x, 2) + scale(year) + offset(v)", "random": "idv(spl(x, k = 4)) + dam"},
    "random_slope": {"formula": "tarsus ~ year + (1 + year | dam)"},
    "zero_inflated": {"formula": "eggs ~ trait - 1 + at.level(trait, 1):x + idh(trait):dam", "family": "zipoisson"},
    "hetgaussian": {"formula": "tarsus ~ trait - 1 + us(trait):dam", "family": "hetgaussian"},
    "marker_effects": {"formula": "height ~ site", "data": ORCHARD, "markers": pyglmm.BayesC(GENOTYPES)},
    "genomic": {
        "formula": "height ~ site + (1 | id)",
        "data": ORCHARD,
        "ginverse": {"id": pyglmm.genomic_relationship(GENOTYPES)},
    },
    "genomic_singular": {
        "formula": "height ~ site + (1 | id)",
        "data": ORCHARD,
        "ginverse": {"id": pyglmm.genomic_relationship(GENOTYPES, blend=0)},
    },
    "written_priors": {
        "formula": "tarsus ~ sex + x",
        "random": "dam + fosternest + ar1(week):dam + ante1(site):fosternest",
        "mev": "v",
        "prior": {
            "B": {"mu": 0.1, "V": np.diag([4.0, 2, 1])},
            "G": {"G1": {"V": 1, "nu": 1, "alpha.V": 25}, "G2": pyglmm.IG(1, 0.5)},
            "R": {"V": 1, "nu": 2},
        },
        "start": {"R": 0.5},
        "sampler": "gibbs",
    },
    "partly_written_priors": {
        "formula": "tarsus ~ x",
        "random": "fa(site, 1):dam + ante1v(site):fosternest + corg(sex):dam",
        "prior": {"B": {"mu": 1}, "G": {"G1": pyglmm.IG(1, 0.5), "G2": {"V": 1, "nu": 2}}},
        "sampler": "gibbs",
    },
    "many_fixed_effects": {
        "formula": "tarsus ~ pair + year + (1 | fosternest)",
        "data": CHICKS[:410].assign(pair=[f"p{i // 2}" for i in range(410)], year=2000.0 + np.arange(410) % 7)[
            ["tarsus", "pair", "year", "fosternest"]
        ],
        "nitt": 106,
        "chains": 1,
    },
    "binomial": {"formula": "cbind(alive, dead) ~ x + I(2 * x) + (1 | dam)", "family": "binomial"},
    "path": {"formula": f"{TWO} + path(1, 2, 2)", "random": "dam", "rcov": "idh(trait):units"},
    "theta_scale": {
        "formula": "tarsus ~ x",
        "random": "dam",
        "theta_scale": {"factor": "site", "level": "a", "random": 1},
    },
}
if not pyglmm.__version__.startswith("0.1"):
    CASES |= {
        "dispersions": {
            "formula": "cbind(ticks, tarsus, p, alive) ~ trait - 1 + trait:x + idh(trait):dam",
            "family": ["negbinomial", "student", "beta", "weibull"],
        },
        "no_residual": {"formula": "ticks ~ ns(x, 2) + (1 | dam)", "family": "poisson", "rcov": "0"},
        "weights": {"formula": "tarsus ~ C(site, contr.sum) + (1 | dam)", "weights": "v"},
        "series": {
            "formula": "tarsus ~ x + (1 | dam)",
            "data": FEW.assign(trial=ROW % 3, col=ROW // 3 % 4, row=ROW // 12),
            "rcov": "idh(factor(trial)):ar1(col):ar1(row)",
        },
        "field": {
            "formula": "tarsus ~ x + (1 | dam)",
            "data": FEW.assign(col=ROW % 6, row=ROW // 6).drop(index=FEW.index[20]),
            "rcov": "ar1(col):ar1(row)",
        },
        "single_step": {
            "formula": "tarsus ~ sex + (1 | animal)",
            "ginverse": {"animal": pyglmm.single_step(FEW_PEDIGREE, GENOTYPES[:12].set_axis(FEW.animal[::4]))},
        },
        "social": {
            "formula": "tarsus ~ sex",
            "data": FEW.assign(left=np.roll(FEW.animal, 1), right=np.roll(FEW.animal, -1)),
            "pedigree": FEW_PEDIGREE,
            "random": "str(animal + mm(left + right))",
        },
        "correlated_markers": {
            "formula": "cbind(height, girth) ~ trait - 1",
            "data": ORCHARD.assign(girth=np.where(ROW[:30] % 7, np.cos(ROW[:30]), np.nan)),
            "markers": pyglmm.BayesR(GENOTYPES, trait=["height", "girth"]),
        },
    }
# The iteration at which each is interrupted, and the call that resumes it.
CHECKPOINTS = {"checkpoint_in_burnin": 40, "checkpoint_after_burnin": 112}
RESUMED = {"formula": "tarsus ~ year + (1 + year | dam)", "nitt": 400}


def call(case, **options):
    shared = {"data": FEW, "nitt": 124, "burnin": 100, "thin": 3, "chains": 2, "seed": 1, "verbose": False}
    with warnings.catch_warnings():  # some cases leave their last terms to the default prior
        warnings.filterwarnings("ignore", ".* has too few entries", pyglmm.PyglmmWarning)
        return pyglmm.fit(**shared | case | options)


def new_rows(data):
    """Five of the rows, with other covariates and one new level."""
    rows = data[3:8].copy()
    for name in rows.columns.intersection(["x", "year", "latitude"]):
        rows[name] += 0.25
    return rows.assign(dam=["stranger", *rows["dam"][1:]]) if "dam" in rows else rows


def record(fit, case):
    """What a fit reports, as JSON."""
    frames = ("Sol", "VCV", "CP", "Dispersion", "Markers", "Lambda", "ThetaS", "Liab", "Deviance")
    draws = pd.concat([getattr(fit, name, None) for name in frames], axis=1)
    with warnings.catch_warnings(action="ignore", category=pyglmm.PyglmmWarning):
        found = {
            "labels": list(map(str, draws.columns)),
            "priors": fit.summary().priors.to_dict(),
            "means": draws.mean().tolist(),
            "DIC": fit.DIC,
        }
        if fit.Lambda is None and fit.ThetaS is None:
            new = new_rows(case.get("data", FEW))
            found["fitted"] = fit.predict(marginal=None)["fit"][::6].tolist()
            found["new"] = fit.predict(new, marginal=None)["fit"].tolist()
            found["new_marginal"] = fit.predict(new)["fit"].tolist()
            if "ar1(row)" not in case.get("rcov", ""):  # the rows of a field have no likelihoods of their own
                found["log_likelihood"] = fit.log_likelihood().mean()[:5].tolist()
        term = None if case.keys() & {"pedigree", "ginverse", "markers"} else fit._model.random[-1].label
        found["breeding_values"] = fit.breeding_values(term)[-3:].to_numpy().ravel().tolist()
    return found


def _interrupted(path, stop):
    chain = next(
        module for name, module in sys.modules.items() if name.startswith("pyglmm") and name.endswith(".chain")
    )
    advance = chain.Chain.advance

    def until_stop(self, until, thin):
        yield from advance(self, min(stop, until), thin)
        everyone.wait()
        raise KeyboardInterrupt

    everyone, chain.Chain.advance = threading.Barrier(2), until_stop
    try:
        return call(RESUMED, checkpoint=path)
    except KeyboardInterrupt:
        return None
    finally:
        chain.Chain.advance = advance


if __name__ == "__main__":
    warnings.simplefilter("ignore", pyglmm.PyglmmWarning)
    release = ".".join(pyglmm.__version__.split(".")[:2])
    prefix = "format1" if release == "0.1" else f"release{release}"
    for name in sys.argv[2:] or [*CASES, *CHECKPOINTS]:
        if not (path := Path(sys.argv[1]) / f"{prefix}_{name}.nc").exists():
            if name in CHECKPOINTS:
                fit = _interrupted(path, CHECKPOINTS[name])
            else:
                (fit := call(CASES[name])).save(path)
            if fit is not None:
                path.with_suffix(".json").write_text(json.dumps(record(fit, CASES.get(name, RESUMED))) + "\n")
            print(path, flush=True)
