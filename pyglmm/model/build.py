"""From the arguments of `fit` to a `Model`. Every fault in the input is found here, before any sampling."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError, listing, rows, suggestion
from pyglmm.formula.design import model_matrix
from pyglmm.formula.functions import numeric
from pyglmm.formula.scope import Scope
from pyglmm.formula.syntax import Node
from pyglmm.formula.values import Factor, Numbers, from_series
from pyglmm.formula.variance import Formulas, VarianceTerm, read_formulas, read_terms
from pyglmm.io.tables import as_frame
from pyglmm.io.text import is_path
from pyglmm.model.combinations import check_combinations
from pyglmm.model.effects import Effects, join, lay_out
from pyglmm.model.families.base import Kind
from pyglmm.model.fixed import fixed_effects
from pyglmm.model.model import Categories, Model, Scaled, Term
from pyglmm.model.paths import read_paths
from pyglmm.model.priors import Entries, match_terms
from pyglmm.model.residuals import check_partition, default_rcov, residual_term
from pyglmm.model.responses import FamilyArgument, Responses, read_responses
from pyglmm.model.separation import warn_of_separation
from pyglmm.model.structures import STRUCTURES
from pyglmm.model.terms import numbered, sampling_errors, with_prior
from pyglmm.model.variation import find_misclassified, read_theta_scale
from pyglmm.relatedness import Relationship, inverse_a
from pyglmm.relatedness.matrices import from_inverse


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
) -> Model:
    formulas = read_formulas(formula, random, rcov, STRUCTURES)
    priors = Entries({} if prior is None else prior, "prior", ("B", "G", "R", "S", "Lambda")).given
    frame = as_frame(data, "data")
    if frame.empty:
        raise PyglmmError("The data have no rows.")
    by_trait = any(node.text == "trait" for node in formulas.inner_variables)
    responses = read_responses(formulas.responses, frame, family, by_trait)
    units = Factor(responses.row, numbered(len(frame)))
    known = {
        name: _aggregated(name, frame, responses) for name in ([aggregate] if isinstance(aggregate, str) else aggregate)
    }
    stacked = Scope(frame, responses.row, {"trait": responses.trait, "units": units}, known=known)
    scope = _yield_to_columns(stacked, formulas, responses)

    misclassified = find_misclassified(formulas.fixed, scope)
    design = misclassified.typical(formulas.fixed, scope) if misclassified else model_matrix(formulas.fixed, scope)
    fixed = fixed_effects(design, priors.get("B"), responses, singular_ok)
    warn_of_separation(fixed, responses)

    relationships = _relationships(pedigree, ginverse, formulas.random, scale, nodes)
    random_effects = [lay_out(written, scope, relationships) for written in formulas.random]
    written_residual = formulas.residual or read_terms(default_rcov(responses, priors.get("R")), "rcov", STRUCTURES)
    residual_scope = replace(scope, reserved={**scope.reserved, "units": units}) if formulas.residual else stacked
    residual_effects = [lay_out(written, residual_scope, {}) for written in written_residual]
    check_partition(residual_effects, stacked)
    random_terms, residual_terms = _terms(random_effects, residual_effects, priors, responses, bool(formulas.residual))
    if mev is not None:
        random_terms.append(sampling_errors(_sampling_variances(_aligned(mev, data), frame, responses)))

    variation: Scaled | Categories | None = read_theta_scale(theta_scale, priors.get("S"), scope, fixed, random_terms)
    if misclassified:
        if variation:
            raise PyglmmError("me() and theta_scale cannot be used in one model.")
        fixed, variation = misclassified.complete(formulas.fixed, scope, fixed)
    paths = read_paths(formulas.paths, priors.get("Lambda"), scope, responses, residual_terms)
    offset = sum((_offset(node, scope) for node in formulas.offsets), np.zeros(len(scope)))
    model = Model(formula, responses, fixed, offset, tuple(random_terms), tuple(residual_terms), paths, variation)
    check_combinations(model)
    return model


def _terms(
    random: list[Effects], residual: list[Effects], priors: dict[str, Any], responses: Responses, chosen: bool
) -> tuple[list[Term], list[Term]]:
    """Put the priors on the terms. `chosen` is whether the user wrote the residual ones."""
    R = match_terms(priors.get("R"), "R", [effects.written for effects in residual])
    if isinstance(R[0], Mapping) and "covu" in R[0]:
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


def _aggregated(name: str, frame: pd.DataFrame, responses: Responses) -> Numbers | Factor:
    """A covariate that each trait takes from its own column."""
    columns = [f"{name}_{trait}" for trait in responses.trait.levels]
    if (absent := [column for column in columns if column not in frame]) or name in frame:
        fault = f"the data lack {listing(absent)}" if absent else f"the data already have a column {name!r}"
        raise PyglmmError(f"aggregate builds {name!r} from the columns {listing(columns)}, but {fault}.")
    stacked = pd.concat([frame[column] for column in columns], ignore_index=True)
    return from_series(stacked).take(responses.trait.codes * len(frame) + responses.row)


def _offset(node: Node, scope: Scope) -> np.ndarray:
    values = scope.apply(node, numeric, scope.measurement(node)).sum(axis=1)
    if not np.isfinite(values).all():
        raise node.error(
            f"The offset is missing or infinite in {scope.rows(~np.isfinite(values))}. Correct those rows."
        )
    return values


def _yield_to_columns(scope: Scope, formulas: Formulas, responses: Responses) -> Scope:
    """A column called `trait` or `units` keeps its own meaning, wherever the reserved one would be of no use."""
    reserved = dict(scope.reserved)
    if "trait" in scope.frame and not responses.long:
        del reserved["trait"]
        nodes = [node for term in formulas.fixed.terms for node in term] + formulas.inner_variables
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
    groups = [column for term in terms for column in (term.as_link() or term).columns]
    for column in ginverse:
        if column not in groups:
            advice = suggestion(column, groups) if groups else f"Add random='~ {column}'."
            raise PyglmmError(f"ginverse has a matrix for {column!r}, but no random term is grouped by it. {advice}")
    relationships = {
        column: inverse_a(source, scale=scale) if is_path(source) else from_inverse(source, f"ginverse[{column!r}]")
        for column, source in ginverse.items()
    }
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


def _aligned(mev: Any, data: Any) -> Any:
    """A series with the labels of the data's rows goes by those labels."""
    labelled = isinstance(mev, pd.Series) and isinstance(data, pd.DataFrame) and mev.index.is_unique
    return mev.loc[data.index] if labelled and len(mev) == len(data) and data.index.isin(mev.index).all() else mev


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
