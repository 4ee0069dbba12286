"""Ranking fits by an information criterion, by their evidence, or by cross-validation."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np
import pandas as pd
import scipy

from pyglmm.errors import one_of, warn
from pyglmm.results.comparison import comparability, validation
from pyglmm.results.comparison.dic import conditional_dic
from pyglmm.results.comparison.marginal.dic import marginal_dic
from pyglmm.results.comparison.marginal.evidence import log_evidence
from pyglmm.results.estimate import DIC
from pyglmm.results.posterior import Posterior
from pyglmm.sampling.run.driver import naming

Result = TypeVar("Result")

CRITERIA = ("DIC", "marginal_DIC", "evidence", "loo", "kfold")


def rank(
    posteriors: Mapping[str, Posterior], criterion: str, cross_validate: Callable[[], list[validation.Validation]]
) -> pd.DataFrame:
    """Make the table of `compare`. `cross_validate` refits every model, so it is called only once they compare."""
    one_of(criterion, "criterion", CRITERIA)
    comparability.check_same_data(posteriors)
    dics = _dic_table("DIC", posteriors, conditional_dic)
    if criterion == "DIC":
        table = dics.sort_values("DIC", kind="stable")
        doubts = comparability.of_dic(posteriors, table) + comparability.within_error(posteriors, table, "DIC")
    elif criterion == "marginal_DIC":
        table = _dic_table(criterion, posteriors, marginal_dic).assign(DIC=dics["DIC"])
        table = table.sort_values(criterion, kind="stable")
        doubts = comparability.of_densities(posteriors)
        doubts += comparability.within_error(posteriors, table, "the marginal DIC")
    elif criterion == "evidence":
        table = _evidence_table(posteriors).join(dics[["DIC", "pD"]]).sort_values("delta", kind="stable")
        doubts = comparability.of_evidence(posteriors) + comparability.within_error(posteriors, table, "the evidence")
    else:
        comparability.check_same_rows(posteriors)
        results = _of_each(posteriors, validation.leave_one_out) if criterion == "loo" else cross_validate()
        table = _validation_table(results, dics.index).join(dics).sort_values("elpd", ascending=False)
        doubts = comparability.of_densities(posteriors)
    if doubts:
        warn(" ".join(doubts))
    return table


def _of_each(posteriors: Mapping[str, Posterior], function: Callable[[Posterior], Result]) -> list[Result]:
    results = []
    for name, posterior in posteriors.items():
        with naming(f"the model {name!r}"):
            results.append(function(posterior))
    return results


def _index(posteriors: Mapping[str, Posterior]) -> pd.Index:
    return pd.Index(list(posteriors), name="model", tupleize_cols=False)


def _dic_table(name: str, posteriors: Mapping[str, Posterior], function: Callable[[Posterior], DIC]) -> pd.DataFrame:
    values, pD, errors = np.transpose([(value, pD, value.mcse) for value, pD in _of_each(posteriors, function)])
    return pd.DataFrame({name: values, "delta": values - values.min(), "pD": pD, "mcse": errors}, _index(posteriors))


def _evidence_table(posteriors: Mapping[str, Posterior]) -> pd.DataFrame:
    values, errors = np.transpose([(value, value.mcse) for value in _of_each(posteriors, log_evidence)])
    columns = {"log_evidence": values, "delta": values.max() - values, "probability": scipy.special.softmax(values)}
    return pd.DataFrame(columns | {"mcse": errors}, _index(posteriors))


def _validation_table(results: list[validation.Validation], index: pd.Index) -> pd.DataFrame:
    each = np.array([result.pointwise["elpd"] for result in results])
    gaps = each - each[each.sum(axis=1).argmax()]
    scores = {"elpd": each.sum(axis=1), "se": [result.se for result in results], "elpd_diff": gaps.sum(axis=1)}
    scores["se_diff"] = list(map(validation.standard_error, gaps))
    if "pareto_k" in results[0].pointwise:
        scores["unreliable"] = [(result.pointwise["pareto_k"] > validation.PARETO_LIMIT).sum() for result in results]
    return pd.DataFrame(scores, index)
