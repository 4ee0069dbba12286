"""formulaic's `Formula` objects, written out as text for the parser. Their Python is read, and never run."""

from typing import Any

from pyglmm.errors import PyglmmError


def as_text(formula: Any) -> Any:
    """The text of a formulaic formula. Anything else is returned as it is."""
    if not any(kind.__module__.startswith("formulaic.") for kind in type(formula).__mro__):
        return formula
    if not hasattr(formula, "lhs"):  # random or residual terms, to which formulaic adds an intercept of its own
        return "~ " + (" + ".join(term for term in _terms(formula) if term != "1") or "0")
    responses, terms = _terms(formula.lhs), _terms(formula.rhs)
    left = responses[0] if len(responses) == 1 else f"cbind({', '.join(responses)})"
    return f"{left} ~ {' + '.join(terms if '1' in terms else ['0', *terms])}"


def _terms(side: Any) -> list[str]:
    from formulaic import SimpleFormula

    if not isinstance(side, SimpleFormula):
        raise PyglmmError(
            "A formulaic Formula must have one part on each side of its ~. formulaic does not take | for a random "
            "term, so give such terms as random=, or write the formula as a string."
        )
    return [":".join(map(_factor, term.factors)) for term in sorted(side, key=_place)]


def _place(term: Any) -> int:
    """Find where a term was written. formulaic sorts terms by their degree, and priors go by the order of writing."""
    return min(getattr(factor.token, "source_start", None) or 0 for factor in term.factors)


def _factor(factor: Any) -> str:
    """Write a factor out, with the backticks round a name or the braces round an expression, which formulaic drops."""
    text, kind = str(factor.expr), factor.eval_method.value
    if kind == "lookup":
        return text if text.replace(".", "_").isidentifier() else f"`{text}`"
    return text if kind == "literal" or _is_one_call(text) else f"{{{text}}}"


def _is_one_call(text: str) -> bool:
    function, _, rest = text.partition("(")
    depth = 1
    for character in rest[:-1]:
        depth += (character == "(") - (character == ")")
        if not depth:
            return False
    return function.replace(".", "_").isidentifier() and rest.endswith(")")
