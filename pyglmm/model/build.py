"""From the arguments of `fit` to a `Model`. Every fault in the input is found here, before any sampling."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError
from pyglmm.formula.design import model_matrix
from pyglmm.formula.scope import Scope
from pyglmm.formula.variance import Formulas, read_formulas, read_terms
from pyglmm.io.tables import as_frame
from pyglmm.model.combinations import check_combinations
from pyglmm.model.effects import Effects, join, lay_out
from pyglmm.model.families.base import Kind
from pyglmm.model.fixed import fixed_effects
from pyglmm.model.markers import read_markers
from pyglmm.model.model import Categories, Model, Scaled, Term
from pyglmm.model.paths import read_paths
from pyglmm.model.priors import Entries, match_terms
from pyglmm.model.records import named_columns, offset, residual_scope, sampling_variances, stack, yield_to_columns
from pyglmm.model.related import read_relationships, with_animal
from pyglmm.model.replication import check_replication
from pyglmm.model.residuals import check_hetgaussian, check_partition, default_rcov, residual_term
from pyglmm.model.responses import FamilyArgument, Responses, read_responses
from pyglmm.model.separation import warn_of_separation
from pyglmm.model.structures import STRUCTURES
from pyglmm.model.terms import sampling_errors, with_prior
from pyglmm.model.variation import find_misclassified, read_theta_scale


def build_model(
    formula: str,
    data: Any,
    pedigree: Any = None,
    *,
    random: str | None = None,
    rcov: str | None = None,
    family: FamilyArgument = "gaussian",
    prior: Mapping[str, Any] | None = None,
    ginverse: Mapping[str, Any] | None = None,
    mev: Any = None,
    scale: bool = True,
    nodes: str | Sequence[Any] = "ALL",
    singular_ok: bool = False,
    theta_scale: Mapping[str, Any] | None = None,
    aggregate: str | Sequence[str] = (),
    markers: Any = None,
    withheld: np.ndarray | None = None,
) -> Model:
    """`withheld` marks the rows whose responses are treated as missing, for cross-validation."""
    formulas = read_formulas(formula, random, rcov, STRUCTURES)
    priors = Entries({} if prior is None else prior, "prior", ("B", "G", "R", "S", "Lambda")).given
    frame = as_frame(data, "data")
    if frame.empty:
        raise PyglmmError("The data have no rows.")
    frame = with_animal(frame, data, pedigree)
    by_trait = any(node.text == "trait" for node in formulas.inner_variables)
    responses = read_responses(formulas.responses, frame, family, by_trait)
    responses = responses if withheld is None else responses.without(withheld)
    check_hetgaussian(responses, formulas, priors)
    stacked = stack(frame, responses.row, responses.trait, aggregate)
    scope = yield_to_columns(stacked, formulas, responses)

    misclassified = find_misclassified(formulas.fixed, scope)
    design = misclassified.typical(formulas.fixed, scope) if misclassified else model_matrix(formulas.fixed, scope)
    fixed = fixed_effects(design, priors.get("B"), responses, singular_ok)
    warn_of_separation(fixed, responses)

    relationships = read_relationships(pedigree, ginverse, formulas.random, scale, nodes)
    random_effects = [lay_out(written, scope, relationships) for written in formulas.random]
    residual_effects = (
        [] if responses.residual_free else _residual_effects(formulas, responses, priors.get("R"), scope, stacked)
    )
    random_terms, residual_terms = _terms(random_effects, residual_effects, priors, responses, bool(formulas.residual))
    if mev is not None:
        mev = _aligned(mev, data)
        variances = sampling_variances(mev, frame, responses.row, responses.kind == Kind.MISSING)
        random_terms.append(sampling_errors(variances))
        mev = mev if named_columns(mev) else variances

    variation: Scaled | Categories | None = read_theta_scale(theta_scale, priors.get("S"), scope, fixed, random_terms)
    if misclassified:
        if variation:
            raise PyglmmError("me() and theta_scale cannot be used in one model.")
        fixed, variation = misclassified.complete(formulas.fixed, scope, fixed)
    paths = read_paths(formulas.paths, priors.get("Lambda"), scope, responses, residual_terms)
    marker_terms = read_markers(markers, scope, responses)
    recipe = {
        "formula": formula,
        "data": frame.set_axis(data.index if isinstance(data, pd.DataFrame) else frame.index).copy(),
        "ginverse": relationships,
        "markers": [term.given for term in marker_terms],
        "mev": mev,
        **deepcopy({"random": random, "rcov": rcov, "family": family, "prior": prior, "theta_scale": theta_scale}),
        "singular_ok": bool(singular_ok),
        "aggregate": [aggregate] if isinstance(aggregate, str) else list(aggregate),
    }
    terms = tuple(random_terms), tuple(residual_terms)
    model = Model(
        formula, responses, fixed, offset(formulas, scope), *terms, paths, variation, marker_terms, recipe, scope.memory
    )
    check_combinations(model)
    if withheld is None:
        check_replication(model, scope)
    return model


def _residual_effects(
    formulas: Formulas, responses: Responses, prior: Any, scope: Scope, stacked: Scope
) -> list[Effects]:
    written = formulas.residual or read_terms(default_rcov(responses, prior), "rcov", STRUCTURES)
    effects = [lay_out(term, residual_scope(formulas, scope, stacked), {}) for term in written]
    check_partition(effects, stacked)
    return effects


def _terms(
    random: list[Effects], residual: list[Effects], priors: dict[str, Any], responses: Responses, chosen: bool
) -> tuple[list[Term], list[Term]]:
    """Put the priors on the terms. `chosen` is whether the user wrote the residual ones."""
    R = match_terms(priors.get("R"), "R", [effects.written for effects in residual])
    if R and isinstance(R[0], Mapping) and "covu" in R[0]:
        if R[0]["covu"]:
            if not random:
                raise PyglmmError(
                    "covu joins the last random term to the first residual one, and there is no random term."
                )
            random, residual, chosen = random[:-1], [join(random[-1], residual[0]), *residual[1:]], True
        R[0] = {key: value for key, value in R[0].items() if key != "covu"} or None
    G = match_terms(priors.get("G"), "G", [effects.written for effects in random])
    places = ["prior['R']"] if len(R) == 1 else [f"prior['R']['R{i + 1}']" for i in range(len(R))]
    return (
        [with_prior(effects, G[i], f"prior['G']['G{i + 1}']", responses) for i, effects in enumerate(random)],
        [residual_term(effects, R[i], places[i], responses, chosen) for i, effects in enumerate(residual)],
    )


def _aligned(mev: Any, data: Any) -> Any:
    """A series with the labels of the data's rows goes by those labels."""
    labelled = isinstance(mev, pd.Series) and isinstance(data, pd.DataFrame) and mev.index.is_unique
    return mev.loc[data.index] if labelled and len(mev) == len(data) and data.index.isin(mev.index).all() else mev
