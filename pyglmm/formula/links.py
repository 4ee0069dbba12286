"""`mm` and `str`, which join several grouping columns on one set of levels."""

import math
from typing import NamedTuple

from pyglmm.formula.syntax import Node

LINKS = ("mm", "str")


class Member(NamedTuple):
    """One set of effects. A record has the weighted sum of those of its levels in these columns."""

    name: str
    weights: list[float]
    columns: list[Node]


def members_of(link: Node) -> list[Member]:
    """List the members of a link. `mm` has one, and `str` has one for each column or `mm` that it joins."""
    chain = link.arguments[0].chain("+", "-") if len(link.arguments) == 1 else []
    if len(chain) < 2:
        raise link.error(f"{link.value}() joins two or more columns: {link.value}(a + b).{_rewritten(link)}")
    if link.value == "mm":
        weights, columns = zip(*(_weighted(sign, node) for sign, node in chain), strict=True)
        return [Member(link.arguments[0].text.replace(" ", ""), list(weights), list(columns))]
    members = []
    for sign, node in chain:
        if sign == "-":
            raise link.error("Only mm() can subtract a factor.")
        if node.kind != "name" and not node.is_call("mm"):
            raise node.error("str() joins two or more columns, any of which may be an mm(): str(a + mm(b + c)).")
        members += members_of(node) if node.is_call("mm") else [Member(node.value, [1.0], [node])]
    return members


def _rewritten(link: Node) -> str:
    """Say how to write a link of one column, or one whose columns are listed as in brms."""
    names = [node.text for node in link.arguments if node.kind == "name"]
    if len(names) == len(link.arguments) == 1:
        return f" For this one, write {names[0]} without {link.value}()."
    if len(names) > 1 and link.value == "mm":
        mean = " + ".join(f"{name} / {len(names)}" for name in names)
        return f" That is the sum of their effects. For their mean, as in brms, write mm({mean})."
    return ""


def _weighted(sign: str, node: Node) -> tuple[float, Node]:
    """Read `a`, `0.5 * a`, `a * 0.5` or `a / 2`."""
    weight, column = 1.0, node
    if node.is_operator("*", "/"):
        column, number = node.arguments
        if node.value == "*" and column.kind == "number":
            column, number = number, column
        weight = float(number.value) if number.kind == "number" else 0.0
    if column.kind != "name" or not 0 < weight < math.inf:
        raise node.error("mm() joins two or more columns, each alone or with a positive number: mm(sire + 0.5 * mgs).")
    return (1 / weight if node.is_operator("/") else weight) * (1 if sign == "+" else -1), column
