"""`C(x, coding)`: a factor with its own contrasts, in R's spelling or formulaic's. formulaic gives the matrices."""

from collections.abc import Callable, Sequence
from typing import Any

from scipy import sparse

from pyglmm.errors import listing, suggestion
from pyglmm.formula.functions.arguments import finite, single, whole
from pyglmm.formula.syntax import Node
from pyglmm.formula.values import Value
from pyglmm.io.ids import label

_PATSY = {"Treatment": "treatment", "Sum": "sum", "Helmert": "helmert", "Poly": "poly", "Diff": "diff"}
_SPELLINGS = _PATSY | {f"{prefix}{name}": name for name in (*_PATSY.values(), "SAS") for prefix in ("contr.", "")}
_SPELLINGS["contr.sdif"] = "diff"
_OPTIONS = {
    "treatment": ("base", "reference"),
    "SAS": ("base",),
    "sum": (),
    "helmert": ("reverse", "scale"),
    "poly": ("scores",),
    "diff": ("backward",),
}
MOST_CODED_LEVELS = 200


def arguments_of(node: Node) -> dict[str, Node]:
    given = node.bind("x", "contr", "how.many", "base", "levels", "contrasts", required=1)
    return given | {"contr": given["contrasts"]} if "contrasts" in given else given


def has_coding(node: Node) -> bool:
    return node.is_call("C") and not arguments_of(node).keys() <= {"x", "levels"}


def coding(node: Node, levels: Sequence[str], evaluate: Callable[[Node], Value]) -> tuple[sparse.csr_array, list[str]]:
    """The levels × contrasts matrix that a call of `C` asks for, and the endings of its columns' names."""
    from formulaic.transforms import ContrastsRegistry

    given = arguments_of(node)
    written = given.get("contr")
    spelling = "contr.treatment" if written is None else written.value
    if spelling not in _SPELLINGS:
        raise (written or node).error(f"There is no such coding. {suggestion(spelling, _SPELLINGS)}")
    kind = _SPELLINGS[spelling]
    if kind not in ("treatment", "SAS", "sum") and len(levels) > MOST_CODED_LEVELS:
        raise node.error(f"There are {len(levels):,} levels, and the limit for this coding is {MOST_CODED_LEVELS}.")
    options = {} if written is None else _options(written, kind, levels, evaluate)
    if "base" in given:
        options["base"] = evaluate(given["base"])
    if unknown := options.keys() - _OPTIONS[kind]:
        raise node.error(f"{spelling} does not take {min(unknown)}.")
    named = kind in ("treatment", "SAS") and _names_levels(written, options, len(levels))
    settings = {
        "base" if name == "reference" else name: _setting(name, value, spelling, levels, node)
        for name, value in options.items()
    }
    contrasts = getattr(ContrastsRegistry, kind)(**settings)
    matrix = sparse.csr_array(contrasts.get_coding_matrix(list(levels), sparse=True))
    ends = _endings(kind, levels, contrasts.get_coding_column_names(list(levels)), named, spelling)
    count = whole(evaluate(given["how.many"]), "how.many", most=len(ends)) if "how.many" in given else len(ends)
    return matrix[:, :count], ends[:count]


def _options(written: Node, kind: str, levels: Sequence[str], evaluate: Callable[[Node], Value]) -> dict[str, Value]:
    """Read a coding's options.

    R's `contr.sum(3)` has the number of levels first, where formulaic's `contr.treatment(3)` has the base.
    """
    positional = [evaluate(node) for node in written.arguments if not node.is_operator("=")]
    named = {
        node.arguments[0].value: evaluate(node.arguments[1]) for node in written.arguments if node.is_operator("=")
    }
    if written.value.startswith("contr.") and positional[:1] == [(len(levels),)]:
        if kind in ("treatment", "SAS") and len(written.arguments) == 1 and str(len(levels)) in levels:
            raise written.error("R takes this number for the count of levels, and formulaic for the base. Name it.")
        positional = positional[1:]
    if named.pop("n", (len(levels),)) != (len(levels),) or len(positional) > len(_OPTIONS[kind]):
        raise written.error(
            f"The factor has {len(levels)} levels, and this coding takes ({', '.join(_OPTIONS[kind])})."
        )
    return dict(zip(_OPTIONS[kind], positional, strict=False)) | named


def _setting(name: str, value: Value, spelling: str, levels: Sequence[str], node: Node) -> Any:
    if name == "scores":
        if len(set(scores := finite(value, "scores").tolist())) != len(levels) or len(scores) != len(levels):
            raise node.error(f"Each of the {len(levels)} levels needs a score of its own.")
        return scores
    if name not in ("base", "reference"):
        return bool(single(value, name))
    if not isinstance(value, tuple) or len(value) != 1:
        raise node.error("The base is one level.")
    base, meant = value[0], {label(value[0])}.intersection(levels)
    if spelling not in _PATSY and type(base) is float and base in range(1, len(levels) + 1):
        meant.add(levels[int(base) - 1])  # R counts positions
    if len(meant) > 1:
        raise node.error(f"The base could be {listing(sorted(meant))}, by name or by position. Put its name in quotes.")
    if not meant:
        raise node.error(f"There is no level {label(base)!r} with records. {suggestion(label(base), levels)}")
    return meant.pop()


def _names_levels(written: Node | None, options: dict[str, Value], count: int) -> bool:
    """Whether the columns are named by level. R numbers them only when it is handed the function `contr.treatment`."""
    if any(base not in [(position,) for position in range(1, count + 1)] for base in options.values()):
        return True  # only formulaic takes a base that is not a position
    return written is not None and (written.kind == "string" or not written.value.startswith("contr."))


def _endings(kind: str, levels: Sequence[str], names: Sequence[str], named: bool, spelling: str) -> list[str]:
    if named or kind == "poly":
        return list(names)
    if kind in ("treatment", "SAS"):
        position = {level: str(i + 1) for i, level in enumerate(levels)}
        return [position[name] for name in names]
    return [f"{j + 2}-{j + 1}" if spelling == "contr.sdif" else str(j + 1) for j in range(len(names))]
