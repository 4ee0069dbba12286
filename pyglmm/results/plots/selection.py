"""Which draws a figure shows."""

from collections.abc import Collection, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError, suggestion, warn
from pyglmm.results.posterior import Posterior
from pyglmm.results.summary.description import as_draws

_WIDE = 30  # times, from one end of the draws to the other

Which: TypeAlias = str | Sequence[str] | pd.DataFrame | pd.Series | None


def select(posterior: Posterior, names: Which, default: pd.DataFrame, most: int) -> pd.DataFrame:
    """Pick what to plot: columns by name, or the first `most` of a table of the fit or of the user's own draws."""
    tables = [name for name, labels in posterior.labels.items() if name != "Liab" and len(labels)]
    if names is None:
        chosen = default
    elif isinstance(names, pd.DataFrame | pd.Series):
        chosen = as_draws(names).astype(float)
        chosen.columns = [", ".join(map(str, name)) if isinstance(name, tuple) else name for name in chosen]
    elif isinstance(names, str) and names in tables:
        chosen = distinct_covariances(posterior) if names == "VCV" else posterior.table(names)
    else:
        every = pd.concat([*map(posterior.table, tables), posterior.deviance()], axis=1)
        wanted = [names] if isinstance(names, str) else list(names)
        if absent := [name for name in wanted if name not in every]:
            raise PyglmmError(f"There is no parameter {absent[0]!r}. {suggestion(absent[0], [*tables, *every])}")
        chosen = every[wanted]
        most = chosen.shape[1]
    if not (count := (chosen := varying(chosen)).shape[1]):
        raise PyglmmError("None of these parameters varies, so there is nothing to plot.")
    if count > most:
        warn(f"The plot shows the first {most} of {count} parameters. Name those that you want.")
    return chosen.iloc[:, :most]


def with_logarithms(frame: pd.DataFrame, positive: Collection[str]) -> pd.DataFrame:
    """Put on a log scale those of the `positive` columns that range so widely that their bulk could not be seen."""
    columns = []
    for name, draws in frame.items():
        wide = name in positive and draws.min() > 0 and draws.quantile(0.99) > _WIDE * draws.quantile(0.01)
        columns.append(np.log10(draws).rename(f"log₁₀ {name}") if wide else draws)
    return pd.concat(columns, axis=1)


def dispersion_names(posterior: Posterior) -> list[str]:
    return [dispersion.name for dispersion in posterior.model.dispersions]


def distinct_covariances(posterior: Posterior) -> pd.DataFrame:
    """Pick the columns of VCV that vary, with each covariance once."""
    distinct = [entry.row >= entry.column or entry.correlation for _, entry in posterior.model.entries]
    return varying(posterior.table("VCV").loc[:, distinct])


def varying(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.loc[:, (frame.max() > frame.min()).to_numpy()]
