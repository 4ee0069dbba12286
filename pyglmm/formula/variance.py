"""Sorting a model's formulas into responses, fixed terms, and random and residual terms."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace

from pyglmm.formula.foreign import not_a_variance_function, refuse_bar_inside
from pyglmm.formula.functions import FUNCTIONS
from pyglmm.formula.links import LINKS, Member, members_of
from pyglmm.formula.stacks import split_responses
from pyglmm.formula.syntax import Node, parse
from pyglmm.formula.terms import Terms, expand, one_sided

_PLAIN = Terms(intercept=True, terms=())


@dataclass(frozen=True, eq=False)
class VarianceTerm:
    """`structure(inner):factors`, or for a plain term the factors alone."""

    node: Node  # where it was written
    structure: str | None
    inner: Terms
    inner_text: str
    factors: tuple[Node, ...]
    arguments: tuple[Node, ...] = ()  # of the variance function, after its formula
    traits: tuple[str, ...] = ()  # if a default residual is not for every trait, those that it is for
    axes: tuple[Node, ...] = ()  # of a field, as in `ar1(col):ar1(row)`
    process: str | None = None  # on the tree of its factor, as in `ou(animal)`, in place of Brownian motion

    @property
    def kind(self) -> str | None:
        """The structure, without the order and options that are part of some names."""
        return self.structure and _kind(self.structure)

    @property
    def link(self) -> str | None:
        """`mm` or `str`, if the factors are joined by one."""
        return next((factor.value for factor in self.factors if factor.is_call(*LINKS)), None)

    def members(self) -> list[Member]:
        """The term's sets of effects on its levels. Only `str` has several."""
        if self.link:
            return members_of(self.factors[0])
        return [Member(self.group, [1.0] * len(self.factors), list(self.factors))]

    def find_member(self, name: str | None) -> int | None:
        """The place of the member of `str` that is called this, or else that has a column which is."""
        members, bare = self.members() if self.link == "str" else [], "".join(str(name).split())
        named = [
            j for j, member in enumerate(members) if name == member.name or bare in (member.name, f"mm({member.name})")
        ]
        having = [j for j, member in enumerate(members) if any(name == column.value for column in member.columns)]
        return next(iter(named + having), None)

    @property
    def columns(self) -> list[str]:
        """The columns that the term is grouped by, as `ginverse` names them."""
        return [
            node.name
            for member in self.members()
            for node in member.columns
            if node.kind == "name" or node.is_call("dominance")
        ]

    @property
    def summed_columns(self) -> list[str]:
        """The columns that an `mm` sums. Any of them may well be missing, as where a group is small."""
        members = self.members() if self.link else []
        return [node.value for member in members if len(member.columns) > 1 for node in member.columns]

    def as_link(self) -> "VarianceTerm | None":
        """`idv(mult.memb(~ a + b))` as `mm(a + b)`, in which form it can have a relationship matrix."""
        variables = self.inner.variables
        if self.structure != "idv" or self.factors or len(variables) != 1 or not variables[0].is_call("mult.memb"):
            return None
        members = " + ".join(
            term[0].text for term in one_sided(variables[0].bind("formula", required=1)["formula"]).terms
        )
        return replace(self, structure=None, inner=_PLAIN, inner_text="", factors=(parse(f"mm({members})"),))

    def as_field(self) -> "VarianceTerm":
        """`ar1(time)` as a field with that one axis."""
        return replace(self, structure=None, inner=_PLAIN, inner_text="", axes=self.inner.terms[0])

    @property
    def group(self) -> str:
        """The names of the term's factors, and of its axes if it is a field that has several."""
        if self.link:
            return self.factors[0].arguments[0].text.replace(" ", "")
        return _names(self.factors + self.axes * (len(self.axes) > 1))

    @property
    def field_name(self) -> str:
        """What a field is called in VCV and Sol."""
        return self.group if len(self.axes) != 1 else f"{self.axes[0].text.replace(' ', '')}.{self.group}"

    @property
    def label(self) -> str:
        arguments = ", ".join([self.inner_text, *(argument.text for argument in self.arguments)])
        factors = self.factors[0].text if self.link else _names(self.factors)
        factors = f"{self.process}({factors})" if self.process else factors
        axes = ":".join(f"ar1({axis.text})" for axis in self.axes)
        parts = (factors, axes) if len(self.axes) > 1 else (axes, factors)
        return ":".join(part for part in (f"{self.structure}({arguments})" * bool(self.structure), *parts) if part)


def _names(nodes: tuple[Node, ...]) -> str:
    return ":".join(node.name for node in nodes)


@dataclass(frozen=True, eq=False)
class Formulas:
    responses: tuple[Node, ...]
    fixed: Terms
    random: tuple[VarianceTerm, ...]  # those of the main formula first
    residual: tuple[VarianceTerm, ...]
    offsets: tuple[Node, ...]
    paths: tuple[Node, ...]
    no_residual: bool = False  # whether rcov is 0

    @property
    def inner_variables(self) -> list[Node]:
        """The variables inside the variance functions."""
        return [node for term in self.random + self.residual for node in term.inner.variables]

    @property
    def fixed_variables(self) -> list[Node]:
        """The variables of the fixed terms, and the offsets."""
        return [*self.fixed.variables, *self.offsets]


def read_formulas(formula: str, random: str | None, rcov: str | None, structures: Collection[str]) -> Formulas:
    tree = parse(formula)
    if not tree.is_operator("~") or len(tree.arguments) != 2 or tree.arguments[0].is_operator("~"):
        raise tree.error("A formula has the response, one ~, and then the predictors: y ~ x.")
    left, right = tree.arguments
    responses = tuple(split_responses(left))
    if not responses:
        raise left.error("cbind() needs the response columns.")
    if left.is_operator("+") and len(left.arguments) == 2:
        raise left.error(f"For several responses write cbind(a, b). For their sum write I({left.text}).")
    fixed, inline, offsets, paths = [], [], [], []
    for sign, node in right.chain("+", "-"):
        if _bar(node) or any(
            _is_structure(part, structures) or part.is_call(*LINKS, "dominance", "ou") for _, part in node.chain(":")
        ):
            inline += _terms(sign, node, structures)
        elif node.is_call("offset") and sign == "+":
            offsets.append(node.bind("x", required=1)["x"])
        elif node.is_call("path", "sir") and sign == "+":
            paths.append(node)
        elif misplaced := [part for part in node.walk() if part.is_call("offset", "path", "sir")]:
            raise misplaced[0].error(f"{misplaced[0].value}() stands alone, and is added to the other terms.")
        else:
            fixed.append((sign, node))
    residual = [term for term in inline if any(factor.text == "units" for factor in term.factors)]
    if residual and rcov is not None:
        raise residual[0].node.error("This is a residual term, and so is rcov. Give them in one place.")
    random_terms = [term for term in inline if term not in residual] + read_terms(random, "random", structures)
    no_residual = rcov is not None and (str(rcov) == "0" or parse(rcov, "rcov").text in ("0", "~0"))
    residual += [] if no_residual else read_terms(rcov, "rcov", structures)
    seen = set()
    for term in random_terms + residual:
        columns = frozenset([*term.group.split(":"), *(axis.text for axis in term.axes)])
        if (key := (term.structure, term.inner_text, term.link, columns)) in seen:
            raise term.node.error(
                f"The term {term.label} is in the model twice. To fit both, copy its column under another name."
            )
        seen.add(key)
    return Formulas(
        responses,
        expand(fixed, intercept=True),
        tuple(random_terms),
        tuple(residual),
        tuple(offsets),
        tuple(paths),
        no_residual,
    )


def read_terms(text: str | None, argument: str, structures: Collection[str]) -> list[VarianceTerm]:
    if text is None:
        return []
    tree = parse(text, argument)
    if tree.is_operator("~"):
        if len(tree.arguments) == 2:
            raise tree.arguments[0].error(f"{argument} has nothing on the left of its ~.")
        tree = tree.arguments[0]
    return [term for sign, node in tree.chain("+", "-") for term in _terms(sign, node, structures)]


def _kind(function: str) -> str:
    return re.sub(r"^antec?\d*v?$", "ante", function)


def _is_structure(node: Node, structures: Collection[str]) -> bool:
    return node.kind == "call" and _kind(node.value) in structures


def _bar(node: Node) -> Node | None:
    inner = node.arguments[0] if node.is_operator("(") else node
    return inner if inner.is_operator("|", "||") else None


def _terms(sign: str, node: Node, structures: Collection[str]) -> list[VarianceTerm]:
    if sign == "-":
        raise node.error("A random or residual term cannot be subtracted.")
    if bar := _bar(node):
        for factors in _groups(bar.arguments[1]):
            _check_factors(factors, structures)
        return list(map(_with_process, _bar_terms(node, bar)))
    terms = []
    for variables in _groups(node):
        functions = [part for part in variables if _is_structure(part, structures)]
        factors = tuple(part for part in variables if part not in functions)
        _check_factors(factors, structures)
        is_field = len(functions) > 1 and any(function.value == "ar1" for function in functions)
        terms.append(_with_process((_field if is_field else _term)(node, functions, factors)))
    return terms


def _with_process(term: VarianceTerm) -> VarianceTerm:
    """Read `ou(animal)` as the factor `animal`, with a process on its tree."""
    for factor in (factor for factor in term.factors if factor.is_call("ou")):
        if len(term.factors) > 1 or term.axes:
            raise factor.error(
                f"ou() must be the term's only factor. Write idv(site):{factor.text} for one at each site."
            )
        return replace(term, factors=(factor.bind("id", required=1)["id"],), process=factor.value)
    return term


def _term(node: Node, functions: list[Node], factors: tuple[Node, ...]) -> VarianceTerm:
    if not functions:
        return VarianceTerm(node, None, _PLAIN, "", factors)
    function = functions[-1]
    if len(functions) > 1 or not function.arguments:
        raise function.error("A term has one variance function, of one formula: us(1 + x):g.")
    refuse_bar_inside(function)
    inner = function.arguments[0]
    return VarianceTerm(node, function.value, _inner(inner, False), inner.text, factors, function.arguments[1:])


def _field(node: Node, functions: list[Node], factors: tuple[Node, ...]) -> VarianceTerm:
    """Read a field, in which each `ar1` is an axis. `at.level` beside them picks its records, as within `idh`."""
    axes = tuple(_axis(function) for function in functions if function.value == "ar1")
    chosen = [factor for factor in factors if factor.is_call("at.level", "at.set")]
    others = tuple(factor for factor in factors if factor not in chosen)
    term = replace(_term(node, [function for function in functions if function.value != "ar1"], others), axes=axes)
    if not chosen:
        return term
    if term.structure:
        raise chosen[0].error(f"Put {chosen[0].text} inside {term.structure}().")
    return replace(term, structure="idh", inner=Terms(False, (tuple(chosen),)), inner_text=_names(tuple(chosen)))


def _axis(function: Node) -> Node:
    inner = _inner(function.arguments[0], False) if len(function.arguments) == 1 else _PLAIN
    if inner.sole_variable is None:
        raise function.error("ar1() takes one column, of times or positions: ar1(col):ar1(row).")
    return inner.sole_variable


def _check_factors(factors: tuple[Node, ...], structures: Collection[str]) -> None:
    for factor in factors:
        if factor.is_call(*LINKS):
            if len(factors) > 1:
                raise factor.error(f"{factor.value}() must be the term's only factor: {factor.value}(a + b).")
            members_of(factor)  # which refuses what it cannot read
        elif factor.is_call("dominance", "ou"):
            if factor.bind("id", required=1)["id"].kind != "name":
                raise factor.error(
                    f"{factor.value}() takes the column that has a pedigree or tree: {factor.value}(animal)."
                )
        elif factor.kind == "call" and factor.value not in (*FUNCTIONS, "C"):
            raise not_a_variance_function(factor, structures)


def _bar_terms(node: Node, bar: Node) -> list[VarianceTerm]:
    """Read a term in lme4's notation, which has an intercept unless it says otherwise."""
    left, right = bar.arguments
    inner = _inner(left, True)
    structure = ("us" if bar.value == "|" else "idh") if inner.terms else None
    return [VarianceTerm(node, structure, inner, inner.text if structure else "", group) for group in _groups(right)]


def _inner(node: Node, intercept: bool) -> Terms:
    inner = expand(node.chain("+", "-"), intercept)
    if not inner.terms and not inner.intercept:
        raise node.error("This leaves the term without any effect.")
    return inner


def _groups(node: Node) -> tuple[tuple[Node, ...], ...]:
    if groups := expand([("+", node)], intercept=False).terms:
        return groups
    raise node.error("A random or residual term names a grouping column, as in ~ animal or us(trait):units.")
