"""The part of R's grammar that formulas use, and formulaic's spellings of the same things.

Parsing gives a tree. Nothing here or later runs a user's text as code.
"""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

from pyglmm.errors import PyglmmError
from pyglmm.formula.objects import as_text

MOST_NESTING = 50
MOST_CHARACTERS = 100_000

_TOKEN = re.compile(
    r"""(?P<number>(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?L?)
      | (?P<name>(?:[^\W\d][\w.]*:::?)?(?:[^\W\d]|\.)[\w.]*|`[^`]+`)
      | (?P<string>"[^"]*"|'[^']*')
      | (?P<operator>%in%|%/%|%%|%(?![\w*>]+%)|//|\|\||\*\*|[=!<>]=|[-+*/:^~|&!<>=(),[\]{}])
      | (?P<space>\s+|\#[^\n\r]*)
      | (?P<other>.)""",
    re.VERBOSE | re.DOTALL,
)
_PRECEDENCE = {"~": 1, "|": 2, "||": 2, "&": 3, "+": 6, "-": 6, "*": 7, "/": 7, "%in%": 8, ":": 9, "^": 11}
_PRECEDENCE |= dict.fromkeys(("==", "!=", "<", "<=", ">", ">="), 5) | {"%%": 8, "%/%": 8, "%": 7, "//": 7}
_PREFIX = {"~": 1, "!": 4, "+": 10, "-": 10}
_UNSPACED = ("/", ":", "^", "%%", "%/%")
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_PACKAGES = ("base", "stats", "splines", "MASS", "MCMCglmm", "boot", "gtools", "arm", "dplyr", "survival")
_METHODS = {"std": "sd", "isna": "is.na"} | {name: name for name in ("mean", "median", "min", "max", "sum", "var")}
_STRAY = dict.fromkeys("`'\"", "Close the quotation.") | {"$": "Write the column's name alone, without its table's."}


@dataclass(frozen=True, eq=False)
class Node:
    """An operator has one or two arguments. Brackets are the operator `(`, and a named argument the operator `=`.

    An argument's name is a string, so every name is that of a column or a constant. `x[, j]` calls the function `[,`.
    """

    kind: Literal["name", "number", "string", "call", "operator"]
    value: str  # the name, literal, function or operator
    _text: str | None  # None for an operator between two arguments
    source: str = field(repr=False)
    start: int
    end: int
    arguments: tuple["Node", ...] = field(default=(), repr=False)

    @cached_property
    def text(self) -> str:
        """The expression as R prints it, which is how columns are named.

        It is made only on demand, since a long sum would cost its length squared.
        """
        node, parts = self, []
        while node._text is None:
            parts += [node.arguments[1].text, node.value if node.value in _UNSPACED else f" {node.value} "]
            node = node.arguments[0]
        return "".join([node._text, *reversed(parts)])

    @property
    def name(self) -> str:
        """A column's name without its backticks, or the text of any other expression."""
        return self.value if self.kind == "name" else self.text

    def is_operator(self, *operators: str) -> bool:
        return self.kind == "operator" and self.value in operators

    def is_call(self, *functions: str) -> bool:
        return self.kind == "call" and self.value in functions

    def walk(self) -> Iterator["Node"]:
        """Yield this node and all below it, from left to right."""
        pending = [self]
        while pending:
            node = pending.pop()
            yield node
            pending.extend(reversed(node.arguments))

    def chain(self, *operators: str) -> list[tuple[str, "Node"]]:
        """`a + b - c` as each operand with the operator before it. The first has the first of `operators`."""
        node, links = self, []
        while node.is_operator(*operators) and len(node.arguments) == 2:
            links.append((node.value, node.arguments[1]))
            node = node.arguments[0]
        return [(operators[0], node), *reversed(links)]

    def bind(self, *parameters: str, required: int) -> dict[str, "Node"]:
        """A call's arguments by the name of their parameter, without evaluating them."""
        given = {a.arguments[0].value: a.arguments[1] for a in self.arguments if a.is_operator("=")}
        positional = [argument for argument in self.arguments if not argument.is_operator("=")]
        given |= zip([name for name in parameters if name not in given], positional, strict=False)
        if len(given) != len(self.arguments) or not set(parameters[:required]) <= given.keys() <= set(parameters):
            raise self.error(f"{self.value}() takes ({', '.join(parameters)}), and needs the first {required}.")
        return given

    def error(self, message: str) -> PyglmmError:
        """An error that shows the formula, with this node marked."""
        left = max(0, self.start - 60)
        line = re.sub(r"\s", " ", self.source[left : self.start + 100])
        marks = " " * (self.start - left) + "^" * min(max(self.end - self.start, 1), 100)
        return PyglmmError(f"{message}\n    {line}\n    {marks}")


def names_in(nodes: Iterable[Node]) -> list[str]:
    """List the names that some expressions use, each once."""
    return list(dict.fromkeys(part.value for node in nodes for part in node.walk() if part.kind == "name"))


def parse(source: str, what: str = "The formula") -> Node:
    source = as_text(source)
    if not isinstance(source, str):
        raise PyglmmError(f"{what} must be a string, such as 'y ~ x', not {type(source).__name__}.")
    if len(source) > MOST_CHARACTERS:
        raise PyglmmError(
            f"{what} has {len(source):,} characters, and the limit is {MOST_CHARACTERS:,}. Pass markers as markers=, "
            "and write a set of indicators as one factor."
        )
    parser = _Parser(unicodedata.normalize("NFC", source))
    tree = parser.expression(0)
    if parser.token.value:
        unmatched = parser.token.is_operator(*_CLOSING.values())
        raise parser.token.error("This bracket was never opened." if unmatched else "An operator is missing here.")
    return tree


def _tokens(source: str) -> Iterator[Node]:
    for match in _TOKEN.finditer(source):
        kind, text, place = match.lastgroup, match.group(), (source, *match.span())
        if kind == "number":
            yield Node("number", text.rstrip("L"), f"{float(text.rstrip('L')):.15g}", *place)
        elif kind == "name":
            name = text.strip("`")
            node = Node("name", name, name if re.fullmatch(r"([^\W\d]|\.)[\w.]*", name) else text, *place)
            yield _without_package(node) if "::" in name == text else node
        elif kind == "string":
            yield Node("string", text[1:-1], f'"{text[1:-1]}"', *place)
        elif kind == "operator":
            yield Node("operator", text.replace("**", "^"), text, *place)
        elif kind == "other":
            advice = _STRAY.get(text, "Put an unusual column name in `backticks`.")
            raise Node("operator", text, text, *place).error(f"{text!r} cannot stand here in a formula. {advice}")
    yield Node("operator", "", "", source, len(source), len(source))


def _without_package(name: Node) -> Node:
    """`splines::ns` is `ns`. Another package's function of the same name may do something else."""
    package, function = re.split(":::?", name.value)
    if package not in _PACKAGES:
        raise name.error(
            f"The functions of {package} are not known here. Compute the value as a column of the data, or leave out "
            f"{package}:: if you mean the usual {function}()."
        )
    return replace(name, value=function)


class _Parser:
    def __init__(self, source: str) -> None:
        self.tokens = _tokens(source)
        self.token = next(self.tokens)
        self.depth = 0

    def advance(self) -> Node:
        token, self.token = self.token, next(self.tokens, self.token)
        return token

    def expression(self, floor: int) -> Node:
        """The longest expression whose operators all bind more tightly than `floor`."""
        self.depth += 1
        if self.depth > MOST_NESTING:
            raise self.token.error(f"A formula can be nested at most {MOST_NESTING} deep. Simplify it.")
        left = self.operand()
        while self.token.kind == "operator" and _PRECEDENCE.get(self.token.value, 0) > floor:
            operator = self.advance().value
            left = _join(operator, left, self.expression(_PRECEDENCE[operator] - (operator == "^")))
        self.depth -= 1
        return left

    def operand(self) -> Node:
        token = self.advance()
        if token.is_operator(*_PREFIX):
            inner = self.expression(_PREFIX[token.value])
            return Node(
                "operator", token.value, token.value + inner.text, token.source, token.start, inner.end, (inner,)
            )
        node = self.primary(token)
        return self.columns(node) if self.token.is_operator("[") else node

    def primary(self, token: Node) -> Node:
        if token.is_operator("{"):  # formulaic's I()
            inner = self.expression(0)
            return _call("I", f"I({inner.text})", token, self.close(token), [inner])
        if token.is_operator("["):  # Python's list
            items = self.arguments("]")
            return _call("c", f"[{_listed(items)}]", token, self.close(token), items)
        if token.is_operator("("):
            inner = self.expression(0)
            if self.token.is_operator(","):  # Python's tuple
                self.advance()
                items = [inner, *self.arguments(")")]
                return _call("c", f"({_listed(items)})", token, self.close(token), items)
            return Node("operator", "(", f"({inner.text})", token.source, token.start, self.close(token), (inner,))
        if token.kind == "operator":
            raise token.error("A name, a number or a bracket is missing here.")
        if token.kind == "name" and self.token.is_operator("("):
            return self.call(token)
        return token

    def call(self, function: Node) -> Node:
        opening, arguments = self.advance(), self.arguments(")")
        name = re.sub(r"^(numpy|math)\.", "np.", function.value)
        node = _call(name, f"{function.text}({_listed(arguments)})", function, self.close(opening), arguments)
        owner, _, method = name.rpartition(".")
        if name == "Q" and [argument.kind for argument in arguments] == ["string"]:  # patsy's backticks
            return replace(node, kind="name", value=arguments[0].value, arguments=())
        if owner and owner != "np" and method in _METHODS and not arguments:  # pandas's x.mean()
            return replace(node, value=_METHODS[method], arguments=(replace(function, value=owner, _text=owner),))
        return node

    def columns(self, matrix: Node) -> Node:
        """R's `x[, j]`, or Python's `x[:, j]`."""
        opening, function = self.advance(), "[,"
        if self.token.is_operator(":"):
            function = "[:,"
            self.advance()
        if not self.advance().is_operator(","):
            raise opening.error("Square brackets pick columns, as in x[, 1]. Pick rows in the data, before fitting.")
        chosen = self.arguments("]")
        text = f"{matrix.text}{function} {_listed(chosen)}]"
        return _call(function, text, matrix, self.close(opening), [matrix, *chosen])

    def arguments(self, closing: str) -> list[Node]:
        arguments = []
        while not self.token.is_operator(closing):
            argument = self.expression(0)
            if argument.kind in ("name", "string") and self.token.is_operator("="):
                argument = _join(self.advance().value, replace(argument, kind="string"), self.expression(0))
            arguments.append(argument)
            if not self.token.is_operator(","):
                break
            self.advance()
        return arguments

    def close(self, opening: Node) -> int:
        if self.token.is_operator(""):
            raise opening.error("This bracket is never closed.")
        if not self.token.is_operator(_CLOSING[opening.value]):
            raise self.token.error("An operator, a comma or a closing bracket is missing here.")
        return self.advance().end


def _call(function: str, text: str, first: Node, end: int, arguments: list[Node]) -> Node:
    return Node("call", function, text, first.source, first.start, end, tuple(arguments))


def _listed(nodes: list[Node]) -> str:
    return ", ".join(node.text for node in nodes)


def _join(operator: str, left: Node, right: Node) -> Node:
    return Node("operator", operator, None, left.source, left.start, right.end, (left, right))
