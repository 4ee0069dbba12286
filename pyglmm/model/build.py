"""From a `Specification` to a `Model`. Every fault in the input is found here, before any sampling."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError, listing
from pyglmm.formula.conventions import Conventions
from pyglmm.formula.design import Design, contrasted_factors, model_matrix
from pyglmm.formula.objects import as_text
from pyglmm.formula.scope import Scope
from pyglmm.formula.stacks import split_matrices
from pyglmm.formula.variance import Formulas, read_formulas
from pyglmm.model.checks.collinearity import collinearity
from pyglmm.model.checks.combinations import check_combinations
from pyglmm.model.checks.replication import check_replication
from pyglmm.model.checks.separation import warn_of_separation
from pyglmm.model.checks.sharing import warn_of_shared_effects
from pyglmm.model.data.offsets import fitted_offset
from pyglmm.model.data.records import named_columns, residual_scope, sampling_variances, stack, yield_to_columns
from pyglmm.model.data.related import read_data, read_relationships
from pyglmm.model.data.responses import Responses, read_responses
from pyglmm.model.data.weights import plain_weights, with_weights
from pyglmm.model.families.base import Kind
from pyglmm.model.model import Model, Term
from pyglmm.model.priors.dispersion import read_dispersions
from pyglmm.model.priors.matching import match_terms
from pyglmm.model.priors.weak_prior import with_weak_prior
from pyglmm.model.priors.written import Entries
from pyglmm.model.specification import Specification
from pyglmm.model.structural import Categories, Scaled
from pyglmm.model.terms.centring import centre_covariates
from pyglmm.model.terms.components import sampling_errors, with_prior
from pyglmm.model.terms.effects import Effects, join, lay_out
from pyglmm.model.terms.fields import as_field_if_long
from pyglmm.model.terms.fixed import fixed_effects
from pyglmm.model.terms.markers import read_markers
from pyglmm.model.terms.paths import read_paths
from pyglmm.model.terms.residuals import check_partition, residual_effects, residual_term
from pyglmm.model.terms.structures import STRUCTURES
from pyglmm.model.terms.variation import find_misclassified, read_theta_scale
from pyglmm.progress import stage
from pyglmm.relatedness import Relationship
from pyglmm.support import features, refusal


class Assembly(NamedTuple):
    """A model, and the parts on which its priors were put."""

    model: Model
    fixed: Design  # with the columns that cannot be estimated
    effects: list[Effects]  # of each term, but for the known sampling errors
    entries: list[Any]  # the user's prior for each of those, or None


class Builder:
    """The choices that `assemble` makes in laying a model out. `storage` has a subclass for files without a model."""

    conventions = Conventions()

    def check(self, check: Callable[..., None], *arguments: Any) -> None:
        """Run a check of a model that is not yet whole."""
        check(*arguments)

    def random_effects(self, formulas: Formulas, scope: Scope, related: Mapping[str, Relationship]) -> list[Effects]:
        return [lay_out(as_field_if_long(written, scope), scope, related) for written in formulas.random]

    def residual_effects(
        self, formulas: Formulas, responses: Responses, prior: Any, scope: Scope, related: Mapping[str, Relationship]
    ) -> list[Effects]:
        return residual_effects(formulas, responses, prior, scope, related)

    def offset(self, formulas: Formulas, scope: Scope, responses: Responses) -> np.ndarray:
        return fitted_offset(formulas, scope, responses)

    def finish(self, model: Model, formulas: Formulas, random: list[Effects], scope: Scope) -> Model:
        """Check the whole model, and settle the default priors that depend on all of it."""
        check_combinations(model)
        check_replication(model, scope)
        warn_of_shared_effects(formulas, scope, model.responses)
        return with_weak_prior(centre_covariates(model, random, scope))


def build_model(formula: str, data: Any, pedigree: Any = None, **options: Any) -> Model:
    """Build a model from arguments as `fit` takes them."""
    return model_of(Specification(formula, data, pedigree, **options))


def model_of(specification: Specification) -> Model:
    return assemble(specification, Builder()).model


@stage("Building the model")
def assemble(given: Specification, builder: Builder) -> Assembly:
    formulas = read_formulas(given.formula, given.random, given.rcov, STRUCTURES)
    priors = Entries({} if given.prior is None else given.prior, "prior", ("B", "G", "R", "D", "S", "Lambda")).given
    frame = read_data(given, formulas)
    by_trait = any(node.text == "trait" for node in formulas.inner_variables)
    responses = read_responses(split_matrices(formulas.responses, frame), frame, given.family, by_trait)
    responses = with_weights(responses, plain_weights(given.weights, given.data), frame)
    stacked = replace(stack(frame, responses.row, responses.trait, given.aggregate), conventions=builder.conventions)
    scope = yield_to_columns(stacked, formulas, responses)

    misclassified = find_misclassified(formulas.fixed, scope)
    design = misclassified.typical(formulas.fixed, scope) if misclassified else model_matrix(formulas.fixed, scope)
    factors = dict if misclassified else partial(contrasted_factors, formulas.fixed, scope)
    fixed = fixed_effects(design, priors.get("B"), responses, given.singular_ok, factors)
    builder.check(warn_of_separation, fixed, responses)

    given = _self_contained(given, formulas, frame)
    random = builder.random_effects(formulas, scope, given.ginverse or {})
    residual = builder.residual_effects(
        formulas, responses, priors.get("R"), residual_scope(formulas, scope, stacked), given.ginverse or {}
    )
    if residual:
        builder.check(check_partition, residual, responses, stacked)
    random_terms, residual_terms, effects, entries = _terms(
        random, residual, priors, responses, bool(formulas.residual), frame.columns
    )
    if given.mev is not None:
        variances = sampling_variances(given.mev, frame, responses.row, responses.kind == Kind.MISSING)
        random_terms.append(sampling_errors(variances))
        given = given if named_columns(given.mev) else replace(given, mev=variances)

    variation: Scaled | Categories | None
    variation = read_theta_scale(given.theta_scale, priors.get("S"), scope, fixed, random_terms)
    if misclassified:
        if variation:
            raise PyglmmError(refusal(features.ME, features.THETA_SCALE))
        fixed, variation = misclassified.complete(formulas.fixed, scope, fixed)
    model = Model(
        given.formula,
        responses,
        fixed,
        builder.offset(formulas, scope, responses),
        tuple(random_terms),
        tuple(residual_terms),
        read_paths(formulas.paths, priors.get("Lambda"), scope, responses, residual_terms),
        variation,
        read_markers(given.markers, scope, responses),
        scope.memory,
        read_dispersions(priors.get("D"), responses),
        specification=given,
        conventions=builder.conventions,
    )
    return Assembly(builder.finish(model, formulas, random, scope), design, effects, entries)


def read_inputs(given: Specification) -> Specification:
    """Read a specification's files without building its model, so that it can be compared with a saved one."""
    formulas = read_formulas(given.formula, given.random, given.rcov, STRUCTURES)
    return _self_contained(given, formulas, read_data(given, formulas))


def _self_contained(given: Specification, formulas: Formulas, frame: pd.DataFrame) -> Specification:
    """Copy a specification, so that it names no file and shares nothing that the user might go on to change."""
    related_terms = [*formulas.random, *(term for term in formulas.residual if term.process)]
    markers = [] if given.markers is None else given.markers
    return replace(
        given,
        formula=as_text(given.formula),
        random=as_text(given.random),
        rcov=as_text(given.rcov),
        data=frame.set_axis(given.data.index if isinstance(given.data, pd.DataFrame) else frame.index).copy(),
        ginverse=read_relationships(given.pedigree, given.ginverse, related_terms, given.scale, given.nodes),
        pedigree=None,
        scale=True,
        nodes="ALL",
        mev=deepcopy(_aligned(given.mev, given.data)),
        weights=plain_weights(given.weights, given.data),
        markers=list(markers) if isinstance(markers, list | tuple) else [markers],
        aggregate=[given.aggregate] if isinstance(given.aggregate, str) else list(given.aggregate),
        singular_ok=bool(given.singular_ok),
        family=deepcopy(given.family),
        prior=deepcopy(given.prior),
        theta_scale=deepcopy(given.theta_scale),
        start=deepcopy(given.start),
    )


def withhold(model: Model, rows: np.ndarray) -> Model:
    """Copy a model with the responses in these rows of the data missing, for cross-validation.

    The priors are kept as they were resolved, so that it is this model that is judged and not today's default for it.
    """
    smaller, remedy = replace(model, responses=model.responses.without(rows)), "Make the folds another way"
    seen = smaller.responses.kind != Kind.MISSING
    design, names = model.fixed.design[seen], np.array(model.fixed.names)
    if isinstance(model.variation, Categories):  # the design has their effects as if every category applied at once
        design, names = design[:, model.variation.category == 0], names[model.variation.category == 0]
    if not model.specification.singular_ok and (lost := collinearity(design)[0]).any():
        raise PyglmmError(
            f"Without one of the folds, {listing(names[lost])} cannot be estimated. {remedy}, or "
            "make those effects random."
        )
    trait = model.responses.trait
    if emptied := trait.take(~np.isin(trait.codes, trait.codes[seen])).without_unused().levels:
        raise PyglmmError(f"One of the folds has every record of {listing(emptied)}. {remedy}.")
    if any(component.rank < component.levels for component in model.components):
        check_combinations(smaller)  # a genetic group has a flat prior, so it must keep some records
    return smaller


def _terms(
    random: list[Effects],
    residual: list[Effects],
    priors: dict[str, Any],
    responses: Responses,
    chosen: bool,
    columns: pd.Index,
) -> tuple[list[Term], list[Term], list[Effects], list[Any]]:
    """Put the priors on the terms. `chosen` is whether the user wrote the residual ones, and `columns` are the data's.

    The random and the residual terms are returned, and then the effects and the user's entry for each of them.
    """
    R = match_terms(priors.get("R"), "R", [effects.written for effects in residual], columns=columns)
    if R and isinstance(R[0], Mapping) and "covu" in R[0]:
        if R[0]["covu"]:
            if not random:
                raise PyglmmError(
                    "covu joins the last random term to the first residual one, and there is no random term."
                )
            random, residual, chosen = random[:-1], [join(random[-1], residual[0]), *residual[1:]], True
        R[0] = {key: value for key, value in R[0].items() if key != "covu"} or None
    G = match_terms(priors.get("G"), "G", [effects.written for effects in random], columns=columns)
    places = ["prior['R']"] if len(R) == 1 else [f"prior['R']['R{i + 1}']" for i in range(len(R))]
    return (
        [with_prior(effects, G[i], f"prior['G']['G{i + 1}']", responses) for i, effects in enumerate(random)],
        [residual_term(effects, R[i], places[i], responses, chosen) for i, effects in enumerate(residual)],
        random + residual,
        G + R,
    )


def _aligned(mev: Any, data: Any) -> Any:
    """Put `mev` in the order of the data's rows, if it is a series with their labels."""
    labelled = isinstance(mev, pd.Series) and isinstance(data, pd.DataFrame) and mev.index.is_unique
    return mev.loc[data.index] if labelled and len(mev) == len(data) and data.index.isin(mev.index).all() else mev
