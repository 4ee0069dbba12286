"""What the figures share."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import pyplot
from matplotlib.figure import Figure

from pyglmm.errors import PyglmmError, suggestion, warn
from pyglmm.results.posterior import Posterior

COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00")  # Okabe and Ito's, for any colour vision
MAIN, GREY = COLOURS[0], "#8c8c8c"
Names = str | Sequence[str] | None


def panels(rows: int, columns: int, width: float, height: float, **options: Any) -> tuple[Figure, np.ndarray]:
    """Make a grid of panels, each `width` inches wide and `height` high."""
    size = width * columns, height * rows + 0.3
    figure, grid = pyplot.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained", **options)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8)
    return figure, grid


def wrapped_panels(count: int) -> tuple[Figure, np.ndarray]:
    columns = min(count, 2 if count == 4 else 3)
    figure, grid = panels(math.ceil(count / columns), columns, 3.6 if count == 1 else 2.7, 2.2)
    for spare in grid.flat[count:]:
        spare.remove()
    return figure, grid.ravel()[:count]


def plain(name: object, width: int = 200) -> str:
    """Wrap a name, and escape its dollar signs, which matplotlib would read as mathematics."""
    return "\n".join(textwrap.wrap(str(name), width)).replace("$", r"\$")


def distinct_covariances(posterior: Posterior) -> pd.DataFrame:
    """Pick the columns of VCV that vary, with each covariance once."""
    entries = [entry for term in posterior.model.terms for entry in term.entries.values()]
    frame = posterior.table("VCV").loc[:, [entry.row >= entry.column or entry.correlation for entry in entries]]
    return varying(frame)


def varying(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.loc[:, (frame.max() > frame.min()).to_numpy()]


def select(posterior: Posterior, names: Names | pd.DataFrame, default: pd.DataFrame, most: int) -> pd.DataFrame:
    """Pick what to plot: columns by name, a whole table of the fit by its name, or the user's own frame of draws."""
    frames = {
        name: posterior.table(name) for name in posterior.labels if name != "Liab" and len(posterior.labels[name])
    }
    frames["Deviance"] = posterior.deviance().to_frame()
    if isinstance(names, pd.DataFrame | pd.Series):
        chosen = pd.DataFrame(names)
        chosen.columns = [":".join(map(str, name)) if isinstance(name, tuple) else name for name in chosen]
    elif names is None or (isinstance(names, str) and frames.get(names) is not None):
        chosen = (
            default
            if names is None
            else distinct_covariances(posterior)
            if names == "VCV"
            else pd.DataFrame(frames[names])
        )
        if chosen.shape[1] > most:
            warn(f"The plot shows the first {most} of {chosen.shape[1]} parameters. Name those that you want.")
        chosen = chosen.iloc[:, :most]
    else:
        every, wanted = pd.concat(frames.values(), axis=1), [names] if isinstance(names, str) else list(names)
        if absent := [name for name in wanted if name not in every]:
            raise PyglmmError(f"There is no parameter {absent[0]!r}. {suggestion(absent[0], every)}")
        chosen = every[wanted]
    if not varying(chosen).shape[1]:
        raise PyglmmError("None of these parameters varies, so there is nothing to plot.")
    return varying(chosen)
