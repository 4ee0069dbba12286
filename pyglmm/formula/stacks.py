"""The left of a formula as a list of responses, however they were joined."""

from collections.abc import Sequence

import pandas as pd

from pyglmm.formula.functions import arithmetic
from pyglmm.formula.syntax import Node, names_in, parse
from pyglmm.formula.values import Numbers, from_series

_JOINING: tuple[str, ...] = ("cbind", "c")
_BY_RECORD = (*arithmetic.FUNCTIONS, "I", "as.numeric", "as.integer", "as.matrix", "ifelse")
_BY_COLUMN = ("scale", "center", "standardize")


def split_responses(node: Node) -> list[Node]:
    """List the responses. `cbind(a, b)` and `c(a, b)` are a and b, and `log(c(a, b))` is log(a) and log(b)."""
    if node.is_call(*_JOINING):
        return [response for argument in node.arguments for response in split_responses(argument)]
    stacks = _stacks(node)
    if not stacks:
        return [node]
    if len({len(stack.arguments) for stack in stacks}) > 1:
        raise stacks[-1].error("These lists of columns differ in length. Write out each response inside cbind().")
    responses = []
    for members in zip(*(stack.arguments for stack in stacks), strict=True):
        text, place = "", node.start
        for stack, member in zip(stacks, members, strict=True):
            value = member.arguments[1] if member.is_operator("=") else member
            text, place = f"{text}{node.source[place : stack.start]}({node.source[value.start : value.end]})", stack.end
        name = f"`{members[0].arguments[0].value}` = " if members[0].is_operator("=") else ""
        responses += split_responses(parse(f"cbind({name}{text}{node.source[place : node.end]})"))
    return responses


def split_matrices(responses: Sequence[Node], frame: pd.DataFrame) -> list[Node]:
    """A column Y that is a matrix stands for the responses Y1, Y2, and so on."""
    found: list[Node] = []
    for node in responses:
        value = from_series(frame[node.value]) if node.kind == "name" and node.value in frame else None
        if isinstance(value, Numbers) and (count := len(value.suffixes)) > 1:
            columns = (f"`{node.value}{j}` = `{node.value}`[, {j}]" for j in range(1, count + 1))
            found += parse(f"cbind({', '.join(columns)})").arguments
        else:
            found.append(node)
    return found


def _stacks(node: Node) -> list[Node]:
    """The lists of columns on which an expression acts one column at a time, from left to right."""
    found, pending = [], [(node, _JOINING)]
    while pending:
        part, joining = pending.pop()
        if part.is_call(*joining) and names_in([part]) and len(part.arguments) > 1:
            found.append(part)
        elif part.is_operator("%in%"):
            pending.append((part.arguments[0], joining))
        elif part.kind == "operator" or part.is_call(*_BY_RECORD):
            pending += [(argument, joining) for argument in reversed(part.arguments)]
        elif part.is_call(*_BY_COLUMN):  # given c(a, b), these functions would take one mean for both
            pending += [(argument, ("cbind",)) for argument in part.arguments[:1]]
    return found
