"""Sorting a model's formulas into responses, fixed terms, and random and residual terms."""

from collections.abc import Collection
from dataclasses import dataclass

from pyglmm.errors import suggestion
from pyglmm.formula.functions import FUNCTIONS
from pyglmm.formula.syntax import Node, parse
from pyglmm.formula.terms import Terms, expand

_PLAIN = Terms(intercept=True, terms=())


@dataclass(frozen=True, eq=False)
class VarianceTerm:
    """`structure(inner):factors`, or for a plain term the factors alone."""

    node: Node  # where it was written
    structure: str | None
    inner: Terms
    inner_text: str
    factors: tuple[Node, ...]

    @property
    def group(self) -> str:
        return ":".join(factor.value if factor.kind == "name" else factor.text for factor in self.factors)

    @property
    def label(self) -> str:
        function = f"{self.structure}({self.inner_text})" if self.structure else ""
        return ":".join(part for part in (function, self.group) if part)


@dataclass(frozen=True, eq=False)
class Formulas:
    responses: tuple[Node, ...]
    fixed: Terms
    random: tuple[VarianceTerm, ...]  # those of the main formula first
    residual: tuple[VarianceTerm, ...]


def read_formulas(formula: str, random: str | None, rcov: str | None, structures: Collection[str]) -> Formulas:
    tree = parse(formula)
    if not tree.is_operator("~") or len(tree.arguments) != 2 or tree.arguments[0].is_operator("~"):
        raise tree.error("A formula has the response, one ~, and then the predictors: y ~ x.")
    left, right = tree.arguments
    responses = left.arguments if left.is_call("cbind") else (left,)
    if not responses:
        raise left.error("cbind() needs the response columns.")
    fixed, inline = [], []
    for sign, node in right.chain("+", "-"):
        if _bar(node) or any(part.is_call(*structures) for _, part in node.chain(":")):
            inline += _terms(sign, node, structures)
        else:
            fixed.append((sign, node))
    residual = [term for term in inline if any(factor.text == "units" for factor in term.factors)]
    if residual and rcov is not None:
        raise residual[0].node.error("This is a residual term, and so is rcov. Give them in one place.")
    random_terms = [term for term in inline if term not in residual] + read_terms(random, "random", structures)
    residual += read_terms(rcov, "rcov", structures)
    seen = set()
    for term in random_terms + residual:
        if (key := (term.structure, term.inner_text, frozenset(term.group.split(":")))) in seen:
            raise term.node.error(
                f"The term {term.label} is in the model twice. To fit both, copy its column under another name."
            )
        seen.add(key)
    return Formulas(responses, expand(fixed, intercept=True), tuple(random_terms), tuple(residual))


def read_terms(text: str | None, argument: str, structures: Collection[str]) -> list[VarianceTerm]:
    if text is None:
        return []
    tree = parse(text, argument)
    if tree.is_operator("~"):
        if len(tree.arguments) == 2:
            raise tree.arguments[0].error(f"{argument} has nothing on the left of its ~.")
        tree = tree.arguments[0]
    return [term for sign, node in tree.chain("+", "-") for term in _terms(sign, node, structures)]


def _bar(node: Node) -> Node | None:
    inner = node.arguments[0] if node.is_operator("(") else node
    return inner if inner.is_operator("|", "||") else None


def _terms(sign: str, node: Node, structures: Collection[str]) -> list[VarianceTerm]:
    if sign == "-":
        raise node.error("A random or residual term cannot be subtracted.")
    if bar := _bar(node):
        return _bar_terms(node, bar)
    terms = []
    for variables in _groups(node):
        functions = [part for part in variables if part.is_call(*structures)]
        factors = tuple(part for part in variables if part not in functions)
        for factor in factors:
            if factor.kind == "call" and factor.value not in FUNCTIONS:
                raise factor.error(
                    f"{factor.value}() is not a variance function. {suggestion(factor.value, structures)}"
                )
        if not functions:
            terms.append(VarianceTerm(node, None, _PLAIN, "", factors))
            continue
        function = functions[-1]
        if len(functions) > 1 or len(function.arguments) != 1:
            raise function.error("A term has one variance function, of one formula: us(1 + x):g.")
        inner = function.arguments[0]
        terms.append(VarianceTerm(node, function.value, _inner(inner, False), inner.text, factors))
    return terms


def _bar_terms(node: Node, bar: Node) -> list[VarianceTerm]:
    """lme4's notation, which has an intercept unless it says otherwise."""
    left, right = bar.arguments
    inner = _inner(left, True)
    structure = ("us" if bar.value == "|" else "idh") if inner.terms else None
    parts = ["1"] * inner.intercept + [":".join(variable.text for variable in term) for term in inner.terms]
    return [
        VarianceTerm(node, structure, inner, " + ".join(parts) if structure else "", group) for group in _groups(right)
    ]


def _inner(node: Node, intercept: bool) -> Terms:
    inner = expand(node.chain("+", "-"), intercept)
    if not inner.terms and not inner.intercept:
        raise node.error("This leaves the term without any effect.")
    return inner


def _groups(node: Node) -> tuple[tuple[Node, ...], ...]:
    if groups := expand([("+", node)], intercept=False).terms:
        return groups
    raise node.error("A random or residual term names a grouping column, as in ~ animal or us(trait):units.")
