"""From the arguments of `fit` to a `Model`. Every fault in the input is found here, before any sampling."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError, rows, suggestion
from pyglmm.formula.design import model_matrix
from pyglmm.formula.scope import Scope
from pyglmm.formula.values import Factor
from pyglmm.formula.variance import Formulas, VarianceTerm, read_formulas, read_terms
from pyglmm.io.tables import as_frame
from pyglmm.model.families.base import Kind
from pyglmm.model.fixed import fixed_effects
from pyglmm.model.model import Model
from pyglmm.model.priors import match_terms, split_prior
from pyglmm.model.residuals import check_partition, default_rcov, residual_term
from pyglmm.model.responses import FamilyArgument, Responses, read_responses
from pyglmm.model.separation import warn_of_separation
from pyglmm.model.structures import STRUCTURES
from pyglmm.model.terms import lay_out, numbered, sampling_errors, with_prior
from pyglmm.relatedness import Relationship, from_inverse, inverse_a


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
) -> Model:
    formulas = read_formulas(formula, random, rcov, STRUCTURES)
    priors = split_prior(prior)
    frame = as_frame(data, "data")
    if frame.empty:
        raise PyglmmError("The data have no rows.")
    responses = read_responses(formulas.responses, frame, family)
    units = Factor(responses.row, numbered(len(frame)))
    stacked = Scope(frame, responses.row, {"trait": responses.trait, "units": units})
    scope = _yield_to_columns(stacked, formulas, responses)

    fixed = fixed_effects(model_matrix(formulas.fixed, scope), priors.get("B"), responses, singular_ok)
    warn_of_separation(fixed, responses)

    relationships = _relationships(pedigree, ginverse, formulas.random, scale, nodes)
    given = match_terms(priors.get("G"), "G", formulas.random)
    random_terms = [
        with_prior(lay_out(written, scope, relationships), entry, f"prior['G']['G{i + 1}']", responses)
        for i, (written, entry) in enumerate(zip(formulas.random, given, strict=True))
    ]
    if mev is not None:
        random_terms.append(sampling_errors(_sampling_variances(mev, frame, responses)))

    written_residual = formulas.residual or read_terms(default_rcov(responses), "rcov", STRUCTURES)
    scope = replace(scope, reserved={**scope.reserved, "units": units}) if formulas.residual else stacked
    laid_out = [lay_out(written, scope, {}) for written in written_residual]
    check_partition(laid_out, stacked)
    given = match_terms(priors.get("R"), "R", written_residual)
    places = ["prior['R']"] if len(given) == 1 else [f"prior['R']['R{i + 1}']" for i in range(len(given))]
    residual_terms = [
        residual_term(effects, entry, place, responses, chosen=bool(formulas.residual))
        for effects, entry, place in zip(laid_out, given, places, strict=True)
    ]
    return Model(formula, responses, fixed, np.zeros(len(scope)), tuple(random_terms), tuple(residual_terms))


def _yield_to_columns(scope: Scope, formulas: Formulas, responses: Responses) -> Scope:
    """A column called `trait` or `units` keeps its own meaning, wherever the reserved one would be of no use."""
    reserved = dict(scope.reserved)
    if "trait" in scope.frame and not responses.long:
        del reserved["trait"]
        inner = [term.inner for term in formulas.random + formulas.residual]
        nodes = [node for terms in (formulas.fixed, *inner) for term in terms.terms for node in term]
        nodes += [node for term in formulas.random + formulas.residual for node in term.factors]
        uses = [part for node in nodes for part in node.walk() if part.kind == "name" and part.value == "trait"]
        if uses and len(responses.trait.levels) > 1:
            raise uses[0].error("trait could mean the responses, or the data's column 'trait'. Rename that column.")
    if "units" in scope.frame:
        del reserved["units"]
    return replace(scope, reserved=reserved)


def _relationships(
    pedigree: Any, ginverse: Mapping[str, Any] | None, terms: Sequence[VarianceTerm], scale: bool, nodes: Any
) -> dict[str, Relationship]:
    if ginverse is not None and not isinstance(ginverse, Mapping):
        raise PyglmmError("ginverse must be a dict from a column's name to its relationship: {'id': inverse_a(...)}.")
    ginverse = ginverse or {}
    groups = [part.value for term in terms for node in term.factors for part in node.walk() if part.kind == "name"]
    for column in ginverse:
        if column not in groups:
            advice = suggestion(column, groups) if groups else f"Add random='~ {column}'."
            raise PyglmmError(f"ginverse has a matrix for {column!r}, but no random term is grouped by it. {advice}")
    relationships = {column: from_inverse(source, f"ginverse[{column!r}]") for column, source in ginverse.items()}
    if pedigree is not None:
        if "animal" in relationships:
            raise PyglmmError("Both pedigree and ginverse apply to 'animal'. Give one of them.")
        if "animal" not in groups:
            raise PyglmmError(
                "The pedigree applies to the column 'animal', but no random term is grouped by it. Add "
                "random='~ animal', or for another column pass ginverse={'column': pyglmm.inverse_a(pedigree)}."
            )
        is_ready = isinstance(pedigree, Relationship)
        relationships["animal"] = pedigree if is_ready else inverse_a(pedigree, nodes=nodes, scale=scale)
    return relationships


def _sampling_variances(mev: Any, frame: pd.DataFrame, responses: Responses) -> np.ndarray:
    """One for each record, from a column for each trait or from an array."""
    names = [mev] if isinstance(mev, str) else mev if isinstance(mev, list | tuple) else []
    if names and all(isinstance(name, str) for name in names):
        for name in names:
            if name not in frame:
                raise PyglmmError(f"mev names the column {name!r}, which the data lack. {suggestion(name, frame)}")
        mev = frame[list(names)]
    try:
        variances = pd.DataFrame(mev).to_numpy(float, na_value=np.nan).ravel(order="F")
    except (TypeError, ValueError):
        raise PyglmmError("mev must be numbers, or the name of a column of numbers.") from None
    if len(variances) != len(responses.row):
        raise PyglmmError(
            f"mev has {len(variances)} values, and needs {len(responses.row)}: one for each row, trait by trait."
        )
    variances = np.where(np.isnan(variances) & (responses.kind == Kind.MISSING), 0.0, variances)
    if (bad := ~np.isfinite(variances) | (variances < 0)).any():
        raise PyglmmError(
            f"mev is missing, negative or infinite in {rows(np.bincount(responses.row[bad]))}. Correct it."
        )
    return variances
