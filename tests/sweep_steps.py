"""Run a few iterations of every step and solver on tiny models, and fail if a kernel of the samplers was left out.

`NUMBA_BOUNDSCHECK=1 python tests/sweep_steps.py` then finds any index that is out of bounds, which the tests cannot, as
they run without those checks. Nearly all of its time goes on compiling, so the optimiser is off, and the models are as
few as will reach every kernel.
"""

import functools
import importlib
import os
import pkgutil
import sys
import tempfile
import time
import warnings
from unittest import mock

# A kernel that came from the cache would bring its callees along unseen, so the cache starts empty.
CACHE = tempfile.TemporaryDirectory()
os.environ |= {"NUMBA_CACHE_DIR": CACHE.name, "NUMBA_OPT": "0"}

import numpy as np  # noqa: E402
import pandas as pd  # noqa: E402
from support.oracles import quick, random_pedigree  # noqa: E402

import pyglmm  # noqa: E402
from pyglmm.compiled.ahead import signatures  # noqa: E402
from pyglmm.compiled.everything import entry_points  # noqa: E402
from pyglmm.compiled.internals import Kernel  # noqa: E402
from pyglmm.linalg import cholmod  # noqa: E402
from pyglmm.sampling.samplers.choice import SAMPLERS, choose  # noqa: E402

CALLED = set()
RNG = np.random.default_rng(1)
PEDIGREE, _ = random_pedigree(RNG, 16)
ROW, IDS = np.arange(24), PEDIGREE["id"].to_numpy()
COMPLETE = pd.DataFrame(RNG.normal(size=(24, 3)), columns=["a", "b", "x"]).assign(
    animal=IDS[3 + ROW % 11],
    pen=ROW % 5,
    col=ROW % 7,
    row=ROW // 7,
    site=np.array(list("pq"))[ROW // 12],
    count=RNG.poisson(2, 24),
    yes=RNG.integers(2, size=24),
    grade=RNG.permutation(ROW % 4),
    chance=0.2 + ROW % 5 / 8,
)
DATA = COMPLETE.assign(a=COMPLETE.a.mask(ROW % 5 == 0), b=COMPLETE.b.mask((ROW % 5 == 0) | (ROW % 7 == 1)))
GENOTYPES = pd.DataFrame(RNG.binomial(2, 0.4, (16, 9)), IDS).add_prefix("m")
TREE = pyglmm.read_tree(functools.reduce(lambda clade, tip: f"({clade}:1,{tip}:1)", IDS) + ";")

TWO = "cbind(a, b) ~ trait - 1"
ANIMAL = {"formula": "a ~ x", "random": "animal + pen", "pedigree": PEDIGREE}
COUNTS = ANIMAL | {"formula": "count ~ x", "family": "poisson"}
TRAITS = {"formula": f"{TWO} + trait:x", "random": "us(trait):animal + us(trait):pen", "pedigree": PEDIGREE}
GENOMIC = {"pedigree": None, "ginverse": {"animal": pyglmm.genomic_relationship(GENOTYPES, blend=0)}}
SINGLE_STEP = {"pedigree": None, "ginverse": {"animal": pyglmm.single_step(PEDIGREE, GENOTYPES.iloc[:4, :5])}}
TWINS = {
    "data": DATA.assign(twin=DATA.animal),
    "ginverse": dict.fromkeys(["animal", "twin"], GENOMIC["ginverse"]["animal"]),
}
MIXED = ANIMAL | {
    "formula": "cbind(yes, grade, count, a) ~ trait - 1",
    "family": ["threshold", "threshold", "poisson", "gaussian"],
}
HETEROGENEOUS = ANIMAL | {"formula": "a ~ trait - 1", "random": "us(trait):animal", "family": "hetgaussian"}
DISPERSED = ANIMAL | {
    "formula": "cbind(count, chance, a) ~ trait - 1",
    "family": ["zinegbinomial", "weibull", "student"],
    "rcov": "idh(at.level(trait, 1)):units",
}
MARKERS = {"markers": pyglmm.BayesB(GENOTYPES, "animal")}
FIELD = "ar1(col):ar1(row)"
EXPANDED = {"G": [{"V": 1, "nu": 3, "alpha.mu": 1, "alpha.V": 1}, {"V": 1, "nu": 3}]}

# The sampler or scheme, what the model adds, and the model.
SWEEPS = [
    ("gibbs", "mixed families", MIXED),
    ("gibbs", "slices", ANIMAL | {"formula": "yes ~ x", "family": "categorical", "slice": True}),
    ("gibbs", "an ordinal trait", ANIMAL | {"formula": "grade ~ x", "family": "ordinal"}),
    ("gibbs", "a dispersion", ANIMAL | {"formula": "chance ~ x", "family": "beta", "rcov": "units"}),
    ("gibbs", "unrecorded animals", TRAITS | {"data": DATA[DATA.animal.isin(IDS[:8])], "pr": True}),
    ("gibbs", "conjugate gradients", ANIMAL | {"solver": "pcg"}),
    *[("gibbs", "CHOLMOD", ANIMAL | {"solver": "cholmod"})] * cholmod.installed(),
    ("gibbs", "a path", {"formula": f"{TWO} + path(1, 2, 2)", "rcov": "idh(trait):units"}),
    ("gibbs", "a loop", {"formula": f"{TWO} + path(1, 2, 2) + path(2, 1, 2)", "data": COMPLETE}),
    ("gibbs", "theta_scale", ANIMAL | {"theta_scale": {"factor": "site", "level": "p", "random": 1}}),
    ("gibbs", "me", {"formula": "a ~ me(~ chance, type = 'dberkson', group = pen)"}),
    *(
        (
            "gibbs",
            f"{update} markers",
            {"formula": "a ~ x", "markers": pyglmm.BayesB(GENOTYPES, "animal", update=update)},
        )
        for update in ("joint", "single_site", "pseudo_prior")
    ),
    (
        "gibbs",
        "BayesR on two traits",
        {"formula": TWO, "markers": pyglmm.BayesR(GENOTYPES, "animal", trait=["a", "b"])},
    ),
    ("gibbs", "a field", {"formula": "a ~ x", "random": FIELD}),
    ("gibbs", "markers beside a residual field", MARKERS | {"formula": "a ~ x", "rcov": FIELD}),
    ("gibbs", "markers with residuals that join ids", MARKERS | {"formula": "a ~ x", "rcov": "ar1(col):row"}),
    ("interweaving", "any expansion", ANIMAL | {"prior": EXPANDED}),
    ("hybrid", "a correlation", {"formula": TWO, "rcov": "corg(trait):units"}),
    ("adaptive", "an animal model", ANIMAL),
    *((sampler, "hetgaussian", HETEROGENEOUS) for sampler in ("lh", "nx", "nxlh")),
    ("marginal", "an animal model", ANIMAL),
    ("marginal", "counts", COUNTS),
    ("marginal", "mixed families", MIXED),
    ("marginal", "hetgaussian", HETEROGENEOUS),
    ("marginal", "dispersions", DISPERSED),
    ("marginal", "fields", {"formula": "a ~ x", "random": "ar1(pen):ar1(grade)", "rcov": "ar1(col):ar1(row)"}),
    *(
        (
            sampler,
            "a series of fields",
            {"formula": "a ~ x", "random": "pen", "rcov": "idh(factor(col %% 3)):ar1(col):ar1(row)"},
        )
        for sampler in ("marginal", "marginal-series")
    ),
    ("marginal", "a field as the residual of counts", {"formula": "count ~ x", "family": "poisson", "rcov": FIELD}),
    ("marginal", "Ornstein-Uhlenbeck", {"formula": "a ~ x + ou(animal)", "pedigree": TREE, "scale": False}),
    ("marginal", "markers for counts", MARKERS | {"formula": "count ~ x", "family": "negbinomial"}),
    (
        "marginal",
        "a path to counts",
        {
            "formula": "cbind(x, count) ~ trait + path(1, 2)",
            "family": ["gaussian", "poisson"],
            "rcov": "idh(trait):units",
        },
    ),
    ("marginal-hamiltonian", "theta_scale", ANIMAL | {"theta_scale": {"factor": "site", "level": "p", "random": 1}}),
    ("spectral", "batches", TRAITS | {"random": "us(trait):animal", "data": COMPLETE}),
    ("spectral", "unequal weights", TRAITS | {"rcov": "idh(trait):units", "weights": ["chance", None]}),
    ("spectral", "independent levels", TRAITS | {"random": "us(trait):pen", "pedigree": None}),
    ("spectral", "a singular relationship and a second term", TRAITS | GENOMIC),
    ("spectral", "two dense terms", TRAITS | GENOMIC | {"random": "us(trait):animal + idv(trait):twin"} | TWINS),
    ("marginal-hamiltonian", "two traits", TRAITS),
    (
        "factor-scores",
        "two sites and a second term",
        ANIMAL | {"random": "fa(factor(col %% 3), 1):animal + pen", "rcov": "idh(factor(col %% 3)):units"},
    ),
    ("strata", "two traits and a field", {"formula": TWO, "random": FIELD}),
    ("collapsed", "two traits", TRAITS),
    ("spectral", "latent variables", MIXED | {"random": "idv(trait):animal + pen"}),
    ("non-centred", "mixed families", MIXED),
    ("non-centred", "markers for a binary trait", ANIMAL | MARKERS | {"formula": "yes ~ x", "family": "threshold"}),
    ("non-centred", "counts with no residual", COUNTS | {"rcov": "0"}),
    ("non-centred", "mostly zeros, with a single step", COUNTS | SINGLE_STEP | {"formula": "yes ~ x"}),
    ("non-centred", "dispersions", DISPERSED),
    ("non-centred", "a dense relationship", HETEROGENEOUS | GENOMIC),
]


def sweep(sampler, model):
    def forced(_, *arguments):
        chosen = choose(sampler, *arguments)
        assert chosen.name == sampler, f"{chosen.name} was taken in place of {sampler}"
        return chosen

    # Burn-in is long enough for every sampler to retune. Even a term with few levels gets a block of its own, and the
    # marginal sampler always calls in its Gibbs sweep.
    with (
        mock.patch("pyglmm.sampling.run.job.choose", forced),
        mock.patch("pyglmm.sampling.samplers.collapsed._FEW_EFFECTS", 3),
        mock.patch("pyglmm.sampling.samplers.marginal.proposals.mixture._LITTLE_HEADWAY", np.inf),
    ):
        fit = quick(**{"data": DATA, "nitt": 400, "burnin": 330} | model)
    assert not fit._run.failed, "a value was not finite"
    return fit


def unused_kernels():
    modules = pkgutil.walk_packages(pyglmm.__path__, "pyglmm.")
    return [
        f"{module.name}.{name}"
        for module in modules
        if module.name.startswith(("pyglmm.sampling.", "pyglmm.latent."))
        for name, value in vars(importlib.import_module(module.name)).items()
        if isinstance(value, Kernel) and value.__module__ == module.name
        if not value.from_python.overloads and not value.from_kernels.overloads
    ]


def unprepared_kernels():
    """Those that were called from Python, or through a `Call`, in a way that `pyglmm compile` does not foresee."""
    prepared = {(kernel, arguments) for kernel in entry_points() for arguments in signatures(kernel)}
    return sorted(f"{kernel.__module__}.{kernel.__name__}{arguments}" for kernel, arguments in CALLED - prepared)


def noting_calls():
    address, call = Kernel.address, Kernel.__call__

    def noted_address(self, argument):
        CALLED.add((self, (argument,)))
        return address(self, argument)

    def noted_call(self, *arguments):
        result = call(self, *arguments)
        CALLED.update((self, types) for types in self.from_python.overloads)
        return result

    return mock.patch.multiple(Kernel, address=noted_address, __call__=noted_call)


def main():
    warnings.simplefilter("ignore", pyglmm.PyglmmWarning)
    warnings.filterwarnings("ignore", "(?s).*Cannot cache compiled function")
    for sampler, name, model in SWEEPS:
        print(f"{time.process_time():4.0f} s  {sampler}: {name}", flush=True)
        with noting_calls():
            sweep(sampler, model)
    with noting_calls():  # the comparison of models reaches parts of the core that no sampler does
        assert np.isfinite(sweep("marginal", COUNTS).marginal_DIC)
    unused = sorted(set(SAMPLERS) - {"auto"} - {sampler for sampler, _, _ in SWEEPS}) + unused_kernels()
    print(f"{time.process_time():4.0f} s  done")
    if unused:
        sys.exit("No model reached these. Add one to SWEEPS that does.\n  " + "\n  ".join(unused))
    if unprepared := unprepared_kernels():
        sys.exit("These were called with other types than their annotations say.\n  " + "\n  ".join(unprepared))


if __name__ == "__main__":
    main()
