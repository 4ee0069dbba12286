"""CPU seconds for a converged posterior with every default, beside lme4's and glmmTMB's for a point estimate.

The data come from R's packages. On Debian, `apt-get install r-cran-lme4 r-cran-glmmtmb r-cran-mlmrev
libopenblas0-pthread` provides all that is needed. Run `pyglmm compile` first.

Each peer is at its best. Neither computes a Hessian, and lme4 takes the quicker of two optimisers. A fit of under two
seconds is repeated, since the first one also loads code.
"""

import argparse
import fnmatch
import math
import os
import signal
import subprocess
import tempfile
import time
import warnings
from itertools import chain
from pathlib import Path

import pandas as pd
from measure import header, row
from published_models import MODELS, Published

import pyglmm


def peer_calls(model: Published) -> list[tuple[str, str]]:
    """List the ways to fit a model in R, each with its package."""
    gaussian = model.family == "gaussian"
    likelihood = model.glmmtmb_only or ("REML = TRUE" if gaussian else f"family = {model.family}")
    calls = [("glmmTMB", f"glmmTMB({model.formula}, d, {likelihood}, se = FALSE)")]
    function = "lmer" if gaussian else "glmer"
    for optimiser in () if model.glmmtmb_only else ("nloptwrap", "bobyqa"):
        control = f'{function}Control("{optimiser}", calc.derivs = FALSE)'
        calls.append(("lme4", f"{function}({model.formula}, d, {likelihood}, control = {control})"))
    return calls


def run_peers(model: Published, calls: list[tuple[str, str]], limit: float) -> tuple[pd.DataFrame, dict[str, float]]:
    """Give the model's data, and the least seconds of each package."""
    with tempfile.TemporaryDirectory() as folder:
        script, file = Path(__file__).with_name("published.R"), Path(folder) / "data.csv"
        command = ["Rscript", script, model.package, model.data, model.formula, file, str(limit), *chain(*calls)]
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        output = subprocess.run(command, env=environment, check=True, capture_output=True, text=True).stdout
        data, seconds = pd.read_csv(file), {}
    for _, package, time_taken in (line.split() for line in output.splitlines() if line.startswith("seconds")):
        seconds[package] = min(seconds.get(package, math.inf), float(time_taken))
    return data, seconds


def run_pyglmm(model: Published, data: pd.DataFrame, seed: int, limit: float) -> tuple[pyglmm.Fit | None, float]:
    """Fit a model, and stop as Ctrl-C does after `limit` CPU seconds. There is no fit if it had no draws by then."""
    arguments = {"formula": model.formula, "family": model.family} | model.options
    signal.signal(signal.SIGPROF, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_PROF, limit)
    began = time.process_time()
    try:
        with warnings.catch_warnings(action="ignore", category=pyglmm.PyglmmWarning):
            fit = pyglmm.fit(data=data, seed=seed, verbose=False, **arguments)
    except KeyboardInterrupt:
        if time.process_time() - began < limit:
            raise
        fit = None
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return fit, time.process_time() - began


def mixing(fit: pyglmm.Fit | None) -> list[object]:
    """Give the scheme, the iterations of a chain after burn-in, and the slowest parameter with its effective size."""
    if fit is None:
        return ["no draws yet", "", "", ""]
    draws = pd.concat([fit.Sol, fit.VCV, fit.Dispersion], axis=1)
    sizes = pyglmm.describe(draws.loc[:, draws.std() > 0])["ESS"]
    return [fit.diagnostics["scheme"][0], f"{fit.diagnostics['iterations'][0]:,}", sizes.idxmin(), float(sizes.min())]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patterns", nargs="*", default=["*"], help="the names of models, in which * is a wildcard")
    parser.add_argument("--limit", type=float, default=120, help="the CPU seconds after which any fit is stopped")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--no-peers", action="store_true", help="time pyglmm alone")
    options = parser.parse_args()
    times = "pyglmm, s", "lme4, s", "glmmTMB, s", "÷ the quicker"
    header("model", "data", "rows", "family", *times, "scheme", "iterations", "slowest parameter", "its ESS")
    for name, model in MODELS.items():
        if not any(fnmatch.fnmatch(name, pattern) for pattern in options.patterns):
            continue
        data, peers = run_peers(model, [] if options.no_peers else peer_calls(model), options.limit)
        fit, seconds = run_pyglmm(model, data, options.seed, options.limit)
        if seconds < 2:
            seconds = min(seconds, run_pyglmm(model, data, options.seed, options.limit)[1])
        finished, quickest = seconds < options.limit, min(peers.values(), default=math.inf)
        theirs = ["not done" if peers.get(peer) == math.inf else peers.get(peer, "") for peer in ("lme4", "glmmTMB")]
        ratio = seconds / quickest if finished and quickest < math.inf else ""
        about = name, model.data, f"{len(data):,}", model.family
        row(*about, seconds if finished else f"over {options.limit:g}", *theirs, ratio, *mixing(fit))


if __name__ == "__main__":
    main()
