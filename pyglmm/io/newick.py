"""Newick text, alone or in a NEXUS file. It is read in one pass, without recursion, so a tree may be of any depth."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

_TOKEN = re.compile(
    r"""\s*(?:(?P<mark>[(),:;=\[])|'(?P<single>(?:[^']++|'')*+)'|"(?P<double>[^"]*)"|(?P<word>[^\s(),:;=\['"\]][^\s(),:;=\[\]]*)|(?P<other>\S))"""
)
_BRACKET = re.compile(r"[\[\]]")


@dataclass(frozen=True, eq=False)
class Tree:
    """A rooted tree in preorder, so the root is node 0 and a parent comes before its children."""

    parents: np.ndarray  # -1 for the root
    lengths: np.ndarray  # of the branch above each node; NaN where the file gives none
    labels: tuple[str | None, ...]

    @property
    def is_tip(self) -> np.ndarray:
        return np.bincount(self.parents + 1, minlength=len(self.parents) + 1)[1:] == 0

    def __repr__(self) -> str:
        return f"<Tree with {self.is_tip.sum()} tips>"


def parse_trees(text: str) -> list[Tree]:
    """Raises a ValueError that gives the line of any fault."""
    tokens = _Tokens(text)
    if tokens.value.upper() == "#NEXUS":
        tokens.advance()
        return list(_nexus(tokens))
    trees = []
    while tokens.kind != "end":
        trees.append(_tree(tokens, {}))
    return trees


class _Tokens:
    """`kind` is the punctuation mark, or "word", "quoted" or "end". Comments are passed over."""

    def __init__(self, text: str) -> None:
        self.text, self.position, self.kind, self.value = text, 0, "", ""
        self.advance()

    def advance(self) -> str:
        """Returns the value that it leaves behind."""
        value = self.value
        while (match := _TOKEN.match(self.text, self.position)) and match["mark"] == "[":
            self._skip_comment(match.end())
        if match is None:
            self.kind, self.value = "end", ""
            return value
        group, self.position = match.lastgroup or "", match.end()
        self.kind = {"mark": match[group], "word": "word", "other": "other"}.get(group, "quoted")
        self.value = match[group].replace("''", "'") if group == "single" else match[group]
        return value

    def _skip_comment(self, start: int) -> None:
        depth, self.position = 1, start
        for bracket in _BRACKET.finditer(self.text, start):
            depth += 1 if bracket.group() == "[" else -1
            if not depth:
                self.position = bracket.end()
                return
        raise self.error("a comment is never closed")

    def take(self, kind: str) -> bool:
        if found := self.kind == kind:
            self.advance()
        return found

    def label(self) -> str | None:
        """Words that follow each other are one label, which should have been in quotes."""
        if self.kind == "quoted":
            return self.advance()
        words = []
        while self.kind in ("word", "="):
            words.append(self.advance())
        return " ".join(words).replace(" = ", "=") or None

    def command(self) -> list[str]:
        """The words up to the next semicolon."""
        words = []
        while self.kind not in (";", "end"):
            words.append(self.advance())
        self.advance()
        return words

    def error(self, fault: str) -> ValueError:
        line, near = self.text.count("\n", 0, self.position) + 1, self.text[max(self.position - 30, 0) : self.position]
        return ValueError(f"{fault}, in line {line} at {near.strip()!r}")


def _tree(tokens: _Tokens, names: dict[str, str]) -> Tree:
    """`names` translates the labels of tips."""
    parents: list[int] = []
    lengths: list[float] = []
    labels: list[str | None] = []
    inside = -1  # the node whose bracket is open
    while True:
        parents.append(inside)
        lengths.append(math.nan)
        labels.append(None)
        node = len(parents) - 1
        if tokens.take("("):
            inside = node
            continue
        label = tokens.label()
        labels[node], lengths[node] = names.get(label or "", label), _length(tokens)
        while inside >= 0 and tokens.take(")"):
            node, inside = inside, parents[inside]
            labels[node], lengths[node] = tokens.label(), _length(tokens)
        if inside < 0 and (tokens.take(";") or tokens.kind == "end") and len(parents) > 1:
            return Tree(np.array(parents), np.array(lengths), tuple(labels))
        if inside < 0 or not tokens.take(","):
            unclosed = inside >= 0 and tokens.kind in (";", "end")
            raise tokens.error(
                "a bracket is never closed" if unclosed else "a comma, bracket or quotation mark is out of place"
            )


def _length(tokens: _Tokens) -> float:
    if not tokens.take(":"):
        return math.nan
    try:
        length = float(tokens.value.replace("_", "?"))
    except ValueError:
        raise tokens.error(f"{tokens.value!r} is not the length of a branch") from None
    tokens.advance()
    return length


def _nexus(tokens: _Tokens) -> Iterator[Tree]:
    """Tips may be numbers that stand for names in a TRANSLATE table, or else for places among the TAXLABELS."""
    taxa: dict[str, str] = {}
    names: dict[str, str] = {}
    while tokens.kind != "end":
        if tokens.take(";"):
            continue
        keyword = tokens.advance().upper()
        if keyword in ("TREE", "UTREE"):
            while tokens.kind not in ("=", "end"):
                tokens.advance()
            tokens.advance()
            yield _tree(tokens, names or taxa)
        elif keyword == "TRANSLATE":
            names = {}
            while tokens.kind not in (";", "end"):
                key = tokens.advance()
                if (name := tokens.label()) is None or not (tokens.take(",") or tokens.kind == ";"):
                    raise tokens.error("the TRANSLATE table needs pairs of a key and a name, with commas between them")
                names[key] = name
        else:
            words = tokens.command()
            if keyword == "TAXLABELS":
                taxa = {str(number): name for number, name in enumerate(words, start=1)} | {
                    name: name for name in words
                }
            names = {} if keyword == "BEGIN" else names
