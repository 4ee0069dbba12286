"""R's algebra of terms: `a*b - 1` is the terms a, b and a:b, without an intercept."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from pyglmm.formula.syntax import Node

MOST_TERMS = 5000

_Term = frozenset[str]


@dataclass(frozen=True)
class Terms:
    intercept: bool
    terms: tuple[tuple[Node, ...], ...]  # by degree, then as written; each one's variables by first appearance

    @property
    def variables(self) -> list[Node]:
        """The variables of all the terms, with any repeats."""
        return [node for term in self.terms for node in term]

    @property
    def sole_variable(self) -> Node | None:
        """The variable, if there is just one and no intercept."""
        return self.variables[0] if len(self.variables) == 1 and not self.intercept else None

    @property
    def text(self) -> str:
        """The terms as they are written inside a variance function, where an intercept must be asked for."""
        return " + ".join(["1"] * self.intercept + [":".join(node.text for node in term) for term in self.terms])


def expand(summands: Sequence[tuple[str, Node]], intercept: bool) -> Terms:
    """The terms of a sum. `intercept` is whether there is one when the formula does not say."""
    algebra = _Algebra(intercept)
    terms = sorted(algebra.total(summands, True), key=len)
    rank = {text: i for i, text in enumerate(algebra.variables)}
    ordered = (tuple(algebra.variables[text] for text in sorted(term, key=rank.__getitem__)) for term in terms)
    return Terms(algebra.intercept, tuple(ordered))


def one_sided(node: Node) -> Terms:
    """An argument such as `~ a + b`, which has no intercept unless it says so."""
    if not node.is_operator("~") or len(node.arguments) != 1:
        raise node.error("This argument is a formula, and begins with ~.")
    return expand(node.arguments[0].chain("+", "-"), intercept=False)


class _Algebra:
    def __init__(self, intercept: bool) -> None:
        self.intercept = intercept
        self.variables: dict[str, Node] = {}

    def total(self, summands: Sequence[tuple[str, Node]], adding: bool) -> list[_Term]:
        terms: dict[_Term, None] = {}
        for sign, node in summands:
            for term in self.terms(node, adding == (sign == "+")):
                if sign == "+":
                    terms[term] = None
                else:
                    terms.pop(term, None)
            if len(terms) > MOST_TERMS:
                raise node.error(f"Here the formula passes {MOST_TERMS:,} terms, which is the limit. Use fewer.")
        return list(terms)

    def terms(self, node: Node, adding: bool) -> list[_Term]:
        if node.kind == "number" and node.text in ("0", "1"):
            self.intercept = adding == (node.text == "1")
            return []
        if node.kind in ("name", "call"):
            self.variables.setdefault(node.text, node)
            return [frozenset([node.text])]
        if node.is_operator("("):
            return self.terms(node.arguments[0], adding)
        if node.is_operator("+", "-"):
            unary = len(node.arguments) == 1
            return self.total([(node.value, node.arguments[0])] if unary else node.chain("+", "-"), adding)
        if node.is_operator("^"):
            return self.power(node)
        if node.is_operator(":", "*", "/", "%in%"):
            (_, first), *rest = node.chain(":", "*", "/", "%in%")
            terms = self.factors(first)
            for operator, operand in rest:
                terms = _combine(operator, terms, self.factors(operand), node)
            return terms
        if node.is_operator("|", "||"):
            raise node.error("A random term stands alone in its brackets and is added to the rest: x + (1 + x | g).")
        raise node.error(f"{node.text} is not a term. Put arithmetic and comparisons inside I().")

    def factors(self, node: Node) -> list[_Term]:
        if terms := self.terms(node, True):
            return terms
        raise node.error(f"{node.text} cannot be part of an interaction. Put arithmetic inside I().")

    def power(self, node: Node) -> list[_Term]:
        base, exponent = node.arguments
        if exponent.kind != "number" or not exponent.text.isdecimal() or exponent.text == "0":
            raise exponent.error("The order of an interaction is a whole number. Put a power inside I().")
        terms = factors = self.factors(base)
        if len(factors) == 1:
            raise node.error(f"In a formula {node.text} is the same as {base.text}. For a power, write I({node.text}).")
        for _ in range(min(int(exponent.text), len(factors)) - 1):
            terms = _combine(":", factors, terms, node)
        return terms


def _combine(operator: str, left: list[_Term], right: list[_Term], node: Node) -> list[_Term]:
    if len(left) * len(right) > MOST_TERMS:
        raise node.error(f"This expands to more than {MOST_TERMS} terms. Write out those that are wanted.")
    terms: Iterable[_Term]
    if operator == "/":
        terms = left + [frozenset().union(*left, term) for term in right]
    elif operator == "%in%":
        terms = [term.union(*right) for term in left]
    else:
        terms = (left + right if operator == "*" else []) + [a | b for a in left for b in right]
    return list(dict.fromkeys(terms))
