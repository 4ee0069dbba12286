"""What the benchmarks share: the clock, and the measure of mixing."""

import time
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pandas as pd

import pyglmm
from pyglmm.sampling.diagnostics import effective_size

Result = TypeVar("Result")


def timed(work: Callable[[], Result]) -> tuple[Result, float]:
    """Seconds are the larger of CPU and wall time, so a second core gains nothing."""
    cpu, wall = time.process_time(), time.perf_counter()
    result = work()
    return result, max(time.process_time() - cpu, time.perf_counter() - wall)


def slowest(draws: pd.DataFrame) -> float:
    """The least effective sample size among the columns of one chain, and at most the number of draws."""
    return min(float(np.nanmin(effective_size(draws.to_numpy()[None]))), len(draws))


def run_pyglmm(arguments: dict[str, Any], nitt: int = 13_000, **options: Any) -> tuple[pd.DataFrame, float]:
    """One chain's draws, and the seconds of the whole call once it has been compiled."""
    options |= {"thin": 1, "chains": 1, "seed": 1, "verbose": False}
    pyglmm.fit(**arguments, nitt=40, burnin=20, **options)
    fit, seconds = timed(lambda: pyglmm.fit(**arguments, nitt=nitt, burnin=nitt * 3 // 13, **options))
    return pd.concat([fit.Sol, fit.VCV, fit.CP, fit.Dispersion], axis=1), seconds


def largest_gap(ours: pd.DataFrame, theirs: pd.DataFrame) -> float:
    """Between two posterior means, in Monte Carlo standard errors. A speed counts only on the same posterior."""
    free = [name for name in theirs if theirs[name].nunique() > 1]
    errors = sum(
        d[free].var().to_numpy() / effective_size(d[free].to_numpy()[None], ranked=False) for d in (ours, theirs)
    )
    return float(((ours[free].mean() - theirs[free].mean()).abs() / np.sqrt(errors)).max())


def _shown(cell: object) -> str:
    if isinstance(cell, float):
        return f"{cell:.3g}" if cell < 100 else f"{cell:,.0f}"
    return str(cell)


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(_shown, cells))} |", flush=True)


def header(*names: str) -> None:
    row(*names)
    row(*["---"] * len(names))
