"""The CPU time of a default fit of a simulated field trial, until its four chains have converged.

Each trial has random varieties, and 5% of its plots have no yield.
"""

import argparse
import time

import numpy as np
import pandas as pd
from measure import header, row

import pyglmm

FIELD = "ar1(col):ar1(row)"
RESIDUAL = {"random": "variety", "rcov": FIELD}
NUGGET = {"random": f"variety + {FIELD}"}
SERIES = {"random": "variety + variety:site", "rcov": f"idh(site):{FIELD}"}
NUGGETS = {"random": f"variety + variety:site + idh(site):{FIELD}", "rcov": "idh(site):units"}
FACTORS = SERIES | {"random": "fa(site, 1):variety"}

# The model, and the sites, columns, rows and varieties.
CASES = [
    *(("residual field", RESIDUAL, 1, *size) for size in [(10, 20, 50), (40, 50, 500), (100, 200, 500)]),
    *(("field and nugget", NUGGET, 1, *size) for size in [(10, 20, 50), (40, 50, 100), (40, 50, 500), (100, 200, 100)]),
    ("a residual field for each site", SERIES, 10, 10, 20, 100),
    ("a field and a nugget for each site", NUGGETS, 6, 10, 20, 100),
    ("a residual field for each site, and fa", FACTORS, 6, 10, 20, 100),
]


def root(size: int, rho: float) -> np.ndarray:
    return np.linalg.cholesky(rho ** np.abs(np.subtract.outer(range(size), range(size))))


def simulate(sites: int, cols: int, rows: int, varieties: int, nugget: bool) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    site, col, line = np.indices((sites, cols, rows)).reshape(3, -1)
    variety = np.concatenate([rng.permutation(cols * rows) % varieties for _ in range(sites)])
    values = rng.normal(size=varieties) + rng.normal(0, 0.5, (sites, varieties))
    soil = root(cols, 0.7) @ rng.normal(size=(sites, cols, rows)) @ root(rows, 0.5).T
    y = values[site, variety] + soil.ravel() + nugget * rng.normal(0, 0.5, len(site))
    y[rng.random(len(y)) < 0.05] = np.nan
    return pd.DataFrame(
        {"site": [f"S{number}" for number in site], "col": col, "row": line, "variety": variety, "y": y}
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--most", type=float, default=1e9, help="skip a trial with a nugget that has more plots")
    most = parser.parse_args().most
    header("model", "plots", "varieties", "iterations", "least ESS", "CPU seconds")
    for name, model, sites, cols, rows, varieties in CASES:
        if model is NUGGET and cols * rows > most:
            continue
        nugget = model in (NUGGET, NUGGETS)
        options = model | {"formula": "y ~ site" if sites > 1 else "y ~ 1", "seed": 1, "verbose": False}
        pyglmm.fit(data=simulate(sites, 4, 5, 10, nugget), nitt=300, chains=1, **options)  # to compile
        data, began = simulate(sites, cols, rows, varieties, nugget), time.process_time()
        fit = pyglmm.fit(data=data, **options)
        seconds = time.process_time() - began
        row(name, f"{len(data):,}", varieties, f"{fit._run.nitt:,}", pyglmm.describe(fit.VCV)["ESS"].min(), seconds)


if __name__ == "__main__":
    main()
