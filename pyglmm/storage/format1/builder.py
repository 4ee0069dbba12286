"""How release 0.1 laid a model out."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pyglmm.formula.scope import Scope
from pyglmm.formula.variance import Formulas
from pyglmm.model.build import Builder
from pyglmm.model.data.offsets import offset
from pyglmm.model.data.responses import Responses
from pyglmm.model.model import Model
from pyglmm.model.terms.effects import Effects, lay_out
from pyglmm.model.terms.residuals import written_residuals
from pyglmm.relatedness import Relationship
from pyglmm.storage.format1.conventions import OldConventions


class OldBuilder(Builder):
    conventions = OldConventions()

    def check(self, check: Callable[..., None], *arguments: Any) -> None:
        """Release 0.1 accepted the model, so it is not judged again."""

    def random_effects(self, formulas: Formulas, scope: Scope, related: Mapping[str, Relationship]) -> list[Effects]:
        """`ar1` had a covariance matrix between its times, however many there were."""
        return [lay_out(written, scope, related) for written in formulas.random]

    def residual_effects(
        self, formulas: Formulas, responses: Responses, prior: Any, scope: Scope, related: Mapping[str, Relationship]
    ) -> list[Effects]:
        """`idh` left out the covariances of a fixed V, and `ar1` was never a field."""
        return [lay_out(written, scope, {}) for written in written_residuals(formulas, responses, prior)]

    def offset(self, formulas: Formulas, scope: Scope, responses: Responses) -> np.ndarray:
        """An offset acted on every trait, even one for zeros or for a variance."""
        return offset(formulas, scope, responses.trait.codes)

    def finish(self, model: Model, formulas: Formulas, random: list[Effects], scope: Scope) -> Model:
        """Covariates were not centred, and the fixed effects never had a weak prior."""
        return model
