"""The classes whose instances a file can hold. Their names here, and those of their fields, are part of the format.

A class may gain a field without a new format, if the field has a default that means what the class meant without it.
Older files then get that default.
"""

from collections.abc import Mapping
from dataclasses import MISSING, fields
from typing import Any

from pyglmm.formula.design import Design
from pyglmm.formula.syntax import Node
from pyglmm.formula.terms import Terms
from pyglmm.formula.values import Factor
from pyglmm.formula.variance import VarianceTerm
from pyglmm.io.genotypes import Genotypes
from pyglmm.latent.basis import Basis
from pyglmm.latent.start import Start
from pyglmm.model import families, model, structural
from pyglmm.model.covariances.antedependence import Antedependent
from pyglmm.model.covariances.autoregression import Autoregressive
from pyglmm.model.covariances.correlation import Correlated, PartlyCorrelated
from pyglmm.model.covariances.factors import Factored
from pyglmm.model.covariances.grids import Axis, Grid, GridField
from pyglmm.model.covariances.ornstein_uhlenbeck import Pull, TreeField
from pyglmm.model.covariances.variances import Variances
from pyglmm.model.covariances.wishart import Wishart
from pyglmm.model.data.responses import Response, Responses
from pyglmm.model.families.base import Observations
from pyglmm.model.priors import written as priors
from pyglmm.model.priors.dispersion import Dispersion
from pyglmm.model.specification import Specification
from pyglmm.model.terms import markers
from pyglmm.relatedness.combined import CombinedRelationship
from pyglmm.relatedness.forms import DenseRelationship, SparseRelationship
from pyglmm.relatedness.sex_linked import SexLinkedRelationship
from pyglmm.sampling.run.chain import Snapshot
from pyglmm.sampling.run.counts import Counts
from pyglmm.sampling.run.job import Job, Run
from pyglmm.sampling.run.settings import Settings
from pyglmm.storage.format1.conventions import MARK, OldConventions

RECORDS: dict[str, type] = {
    # What the user gave
    "Specification": Specification,
    "BayesA": markers.BayesA,
    "BayesB": markers.BayesB,
    "BayesC": markers.BayesC,
    "BayesR": markers.BayesR,
    "Ridge": markers.Ridge,
    "Genotypes": Genotypes,
    "Relationship": SparseRelationship,
    "DenseRelationship": DenseRelationship,
    "CombinedRelationship": CombinedRelationship,
    "SexLinkedRelationship": SexLinkedRelationship,
    "InverseWishart": priors.InverseWishart,
    "Fixed": priors.Fixed,
    "HalfT": priors.HalfT,
    "Marginal": priors.Marginal,
    # The terms as they were parsed
    "Node": Node,
    "Terms": Terms,
    "VarianceTerm": VarianceTerm,
    # The model that they were resolved to
    "Model": model.Model,
    "Responses": Responses,
    "Response": Response,
    "Observations": Observations,
    "Factor": Factor,
    "Design": Design,
    "FixedEffects": model.FixedEffects,
    "Term": model.Term,
    "Component": model.Component,
    "Dispersion": Dispersion,
    "Field": GridField,
    "Grid": Grid,
    "TreeField": TreeField,
    "Pull": Pull,
    "Axis": Axis,
    "Paths": structural.Paths,
    "Scaled": structural.Scaled,
    "Categories": structural.Categories,
    "MarkerTerm": markers.MarkerTerm,
    # The priors of its covariance matrices
    "Wishart": Wishart,
    "Variances": Variances,
    "Correlated": Correlated,
    "PartlyCorrelated": PartlyCorrelated,
    "Antedependent": Antedependent,
    "Autoregressive": Autoregressive,
    "Factored": Factored,
    # Its sampling
    "Job": Job,
    "Settings": Settings,
    "Start": Start,
    "Basis": Basis,
    "Run": Run,
    "Progress": Snapshot,
    "Counts": Counts,
}
NAMES = {kind: name for name, kind in RECORDS.items()}


class UnknownContent(ValueError):
    """A file holds a class or a field that this release lacks, so a later release must have written it."""


def fields_of(record: Any) -> dict[str, Any]:
    """Give what is written of a record.

    Families and conventions are code. A family is written as its number of columns, beside its name, and the
    conventions of release 0.1 as a mark in the model's memory.
    """
    values = {field.name: getattr(record, field.name) for field in fields(record)}
    if isinstance(record, Response):
        values["family"] = record.family.columns
    if isinstance(record, model.Model) and isinstance(values.pop("conventions"), OldConventions):
        values["memory"] = {**record.memory, MARK: {}}
    return values


def restore(name: str, values: Mapping[str, Any]) -> Any:
    """Make a record without calling its constructor, whose checks may have become stricter since it was saved."""
    kind, values = RECORDS[name], dict(values)
    if kind is Response:
        family = values["family_name"]
        values["family"] = families.by_name(family) or families.SIZED[family.strip().lower()](values["family"])
    if kind is model.Model and MARK in values["memory"]:
        values["conventions"] = OldConventions()
    record: Any = object.__new__(kind)
    for field in fields(kind):
        if field.name in values or field.default is not MISSING:
            value = values.pop(field.name, field.default)
        elif field.default_factory is not MISSING:
            value = field.default_factory()
        else:
            raise ValueError(f"its {name} has no {field.name}")
        object.__setattr__(record, field.name, value)
    if values:
        raise UnknownContent(f"{name}.{min(values)}")
    return record
