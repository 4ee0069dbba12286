"""Evaluating expressions against a table whose rows are repeated, once for each trait."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError, rows, suggestion
from pyglmm.formula.contrasts import arguments_of
from pyglmm.formula.conventions import Conventions
from pyglmm.formula.functions import FUNCTIONS, Memory, advice, call, elementwise, single
from pyglmm.formula.functions.arguments import LONGEST_VECTOR
from pyglmm.formula.functions.factors import to_factor
from pyglmm.formula.syntax import Node
from pyglmm.formula.terms import one_sided
from pyglmm.formula.values import Factor, Numbers, Value, as_factor, comma_advice, sorted_levels, stray_text
from pyglmm.io.ids import label
from pyglmm.limits import check_memory

_CONSTANTS: dict[str, Value] = {"TRUE": (True,), "FALSE": (False,), "T": (True,), "F": (False,)}
_CONSTANTS |= {"True": (True,), "False": (False,), "pi": (math.pi,), "Inf": (math.inf,), "NULL": (), "None": ()}
_CONSTANTS |= dict.fromkeys(("NA", "NaN", "NA_real_", "NA_integer_", "NA_character_"), (math.nan,))
_CONSTANTS |= {
    f"{module}.{name}": (getattr(math, name),)
    for module in ("np", "numpy", "math")
    for name in ("pi", "e", "inf", "nan")
}
_ARITHMETIC: dict[str, np.ufunc] = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_ARITHMETIC |= {"%%": np.mod, "%": np.mod, "%/%": np.floor_divide, "//": np.floor_divide}
_LOGIC: dict[str, np.ufunc] = {"==": np.equal, "!=": np.not_equal, "<": np.less, "<=": np.less_equal, ">": np.greater}
_LOGIC |= {">=": np.greater_equal, "&": np.logical_and, "|": np.logical_or}
_PREFIX: dict[str, Callable[..., np.ndarray]] = {"+": np.positive, "-": np.negative, "!": np.logical_not}

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Scope:
    frame: pd.DataFrame
    row: np.ndarray  # for each record, its row of the frame
    reserved: Mapping[str, Factor] = field(default_factory=dict)  # `trait` and `units`
    memory: dict[str, Memory] = field(default_factory=dict)  # what each expression learned from the fitted data
    known: Mapping[str, Value] = field(default_factory=dict)  # expressions whose value is supplied, by their text
    conventions: Conventions = field(default_factory=Conventions)

    def __len__(self) -> int:
        return len(self.row)

    def rows(self, records: np.ndarray) -> str:
        """The rows of the frame behind some records, for a message."""
        return rows(np.bincount(self.row[records]))

    def variable(self, node: Node) -> Numbers | Factor:
        """The value of an expression that must have one for each record."""
        value = self.evaluate(node)
        if isinstance(value, tuple):
            raise node.error(f"{node.text} is a constant, and a column of the data is needed here.")
        return value

    def measurement(self, node: Node) -> Numbers | Factor:
        """Evaluate a variable, and refuse a column of numbers that a stray word would turn into a factor."""
        value = self.variable(node)
        if isinstance(value, Factor) and value.from_text and (stray := stray_text(value)).any():
            raise node.error(
                f"{node.text} holds numbers, but also text: {value.levels[value.codes[stray][0]]!r} in "
                f"{self.rows(stray)}. Correct those cells, or write factor({node.text}) if they are categories."
                + comma_advice(value)
            )
        return value

    def grouping(self, node: Node) -> Factor:
        """Evaluate a variable of any type as a factor. A column is read as ids, which keep every digit."""
        if node.is_call("dominance"):
            node = node.bind("id", required=1)["id"]
        if node.kind == "name" and node.value in self.frame and node.value not in self.reserved:
            return self.apply(node, self.conventions.ids, self.frame[node.value]).take(self.row)
        value = self.variable(node)
        try:
            return as_factor(value)
        except PyglmmError as error:
            advice = f" To give its columns random coefficients, write idv({node.text})." * (node.kind == "call")
            raise node.error(f"{error}{advice}") from None

    def evaluate(self, node: Node) -> Value:
        if node.text in self.known:
            return self.known[node.text]
        if node.kind == "number":
            return (float(node.value),)
        if node.kind == "string":
            return (node.value,)
        if node.kind == "name":
            return self._look_up(node)
        if node.kind == "call":
            return self._call(node)
        if len(node.arguments) == 1:
            return self.apply(node, _prefix, node.value, self.evaluate(node.arguments[0]))
        (_, first), *rest = node.chain(*_ARITHMETIC, *_LOGIC, ":", "%in%", node.value)
        value = self.evaluate(first)
        for operator, operand in rest:
            value = self.apply(node, _infix, operator, value, self.evaluate(operand))
        return value

    def _look_up(self, node: Node) -> Value:
        if node.value in self.reserved:
            return self.reserved[node.value]
        if node.value in self.frame:
            return self.conventions.column(self.frame[node.value]).take(self.row)
        if node.value == ".":
            raise node.error("A dot for all other columns is not supported. Name the columns.")
        if node.value in _CONSTANTS:
            return _CONSTANTS[node.value]
        raise node.error(
            f"The data have no column {node.value!r}. {suggestion(node.value, [*self.frame, *self.reserved])}"
        )

    def _call(self, node: Node) -> Value:
        if node.is_call("mult.memb"):
            return self._memberships(node)
        if node.is_call("C"):
            return self._categorical(node)
        if node.value not in FUNCTIONS:
            raise node.error(f"There is no function {node.value}() for use here. {advice(node.value)}")
        positional, named, names = [], dict[str, Value](), []
        for argument in node.arguments:
            name, value = argument.arguments if argument.is_operator("=") else (None, argument)
            if name is None or node.is_call("c", "cbind"):
                positional.append(self.evaluate(value))
                names.append(name.value if name else value.value if value.kind == "name" else "")
            elif name.value == "FUN":  # the name of a function, and not of a column
                named["FUN"] = (value.value,)
            else:
                named[name.value.replace(".", "_")] = self.evaluate(value)
        function, memory = self.conventions.function(node.value), self.memory.get(node.text, {})
        result = self.apply(node, call, function, positional, named, memory=memory, names=names)
        if memory:
            self.memory[node.text] = memory
        return result

    def _categorical(self, node: Node) -> Factor:
        """The factor of `C()`, whose contrasts are for the model matrix to read. An empty level would spoil them."""
        given = arguments_of(node)
        found = self.apply(node, as_factor, self.variable(given["x"]))
        if "levels" in given:
            return self.apply(node, to_factor, found, self.evaluate(given["levels"]) or None)
        return found.without_unused()

    def _memberships(self, node: Node) -> Numbers:
        """For each level, how many of the factors have it."""
        members = [term[0] for term in one_sided(node.bind("formula", required=1)["formula"]).terms]
        factors = [self.grouping(member).without_unused() for member in members]
        levels = self.memory.setdefault(node.text, {}).setdefault("levels", sorted_levels([f.levels for f in factors]))
        check_memory(
            30.0 * len(self) * len(levels), f"{node.text}, with {len(levels):,} levels,", "Write it as mm(a + b)."
        )
        counts = sum(factor.with_levels(levels).codes[:, None] == np.arange(len(levels)) for factor in factors)
        return Numbers(np.asarray(counts, float), tuple(members[0].text + level for level in levels))

    @staticmethod
    def apply(node: Node, function: Callable[..., Result], /, *arguments: object, **named: object) -> Result:
        """Call a function, and point any error of its at the node."""
        try:
            return function(*arguments, **named)
        except PyglmmError as error:
            raise node.error(f"In {node.text}: {error}") from None


def _prefix(operator: str, operand: Value) -> Value:
    if operator == "(":
        return operand
    if operator not in _PREFIX:
        raise PyglmmError(f"{operator} cannot stand here.")
    return elementwise(_PREFIX[operator], operand, logical=operator == "!")


def _infix(operator: str, left: Value, right: Value) -> Value:
    if operator == ":":
        first, last = (int(single(end, "Each end of a range")) for end in (left, right))
        if abs(last - first) > LONGEST_VECTOR:
            raise PyglmmError(f"A range has at most {LONGEST_VECTOR} numbers.")
        return tuple(np.linspace(first, last, abs(last - first) + 1).tolist())
    if isinstance(left, Numbers) and left.labelled and isinstance(right, tuple) and isinstance(right[0], str):
        left = left.labelled  # month == "01"
    if isinstance(right, tuple) and (operator == "%in%" or (isinstance(left, Factor) and operator in ("==", "!="))):
        factor, wanted = as_factor(left), {label(item) for item in right}
        if unknown := wanted.difference(factor.levels):
            raise PyglmmError(f"There is no level {min(unknown)!r}. {suggestion(min(unknown), factor.levels)}")
        hits = [(level in wanted) != (operator == "!=") for level in factor.levels]
        return Numbers.column(np.append(hits, np.nan)[factor.codes], logical=True)
    if operator not in _ARITHMETIC | _LOGIC:
        raise PyglmmError(f"{operator} cannot stand here.")
    return elementwise((_ARITHMETIC | _LOGIC)[operator], left, right, logical=operator in _LOGIC)
