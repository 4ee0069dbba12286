"""Terms that give a count and its zeros, or a mean and its variance, the very same effect.

As in MCMCglmm, a term that does not mention `trait` acts alike on every latent trait. In glmmTMB and brms it would act
on the count or the mean alone, and that is nearly always what is meant.
"""

from collections.abc import Iterable

from pyglmm.errors import listing, warn
from pyglmm.formula.scope import Scope
from pyglmm.formula.syntax import Node
from pyglmm.formula.variance import Formulas
from pyglmm.model.data.offsets import depends_on_trait
from pyglmm.model.data.responses import Responses
from pyglmm.model.families.zeros import Altered


def warn_of_shared_effects(formulas: Formulas, scope: Scope, responses: Responses) -> None:
    """Warn of terms that act alike on both latent traits of a response.

    A zero-altered response gets no warning, since equal effects on its two traits are the plain Poisson model.
    """
    paired = [
        response.data.traits
        for response in responses.each
        if response.family.further_predictors and not isinstance(response.family, Altered)
    ]
    if not paired:
        return

    def by_trait(variables: Iterable[Node]) -> bool:
        return any(depends_on_trait(node, scope) for node in variables)

    fixed = [()] * formulas.fixed.intercept + list(formulas.fixed.terms)
    crossed = [{node.text for node in term if not by_trait([node])} for term in fixed if by_trait(term)]
    shared = [
        ":".join(node.text for node in term) or "(Intercept)"
        for term in fixed
        if not by_trait(term) and not any({node.text for node in term} <= rest for rest in crossed if term or not rest)
    ]
    shared += [
        term.label
        for term in formulas.random
        if not by_trait(term.factors) and not any(map(by_trait, term.inner.terms))
    ]
    if shared:
        first, second = paired[0]
        place = responses.trait.levels.index(first) + 1
        warn(
            f"The effects of {listing(shared)} are the same on the traits {first!r} and {second!r}, because they are "
            f"not crossed with trait. For effects on {first!r} alone, as glmmTMB gives, write ~ trait - 1 + "
            f"at.level(trait, {place}):x + us(at.level(trait, {place})):g. For separate effects on each, write "
            "~ trait - 1 + trait:x + idh(trait):g."
        )
