"""Newick text, alone or in a NEXUS file. It is read in one pass, without recursion, so a tree may be of any depth."""

import math
import re
from dataclasses import dataclass, replace

import numpy as np

from pyglmm.errors import warn
from pyglmm.io.nexus import tree_commands
from pyglmm.io.tree_tokens import Tokens

NEXUS_START = re.compile(r"#nexus|begin\s+\w+\s*;", re.IGNORECASE)
_WEIGHT = re.compile(r"\[&W\s+([^\]]+)\]", re.IGNORECASE)
_HYBRID = re.compile(r"#(?:H|LGT|R)\d+$")  # in extended Newick, each copy of a node that has several parents


@dataclass(frozen=True, eq=False)
class Tree:
    """A rooted tree, as `read_tree` returns it.

    Its nodes are in preorder, so the root is node 0 and a parent comes before its children.

    Attributes
    ----------
    parents : numpy.ndarray
        The number of each node's parent, and -1 for the root.
    lengths : numpy.ndarray
        The length of the branch above each node, and NaN where the file gives none.
    labels : tuple
        The name of each node, or None.

    Examples
    --------
    >>> tree = pyglmm.read_tree("((human:1, chimp:1):1, gorilla:2);")
    >>> tree.labels
    (None, None, 'human', 'chimp', 'gorilla')
    >>> tree.parents.tolist()
    [-1, 0, 1, 1, 0]
    """

    parents: np.ndarray  # -1 for the root
    lengths: np.ndarray  # of the branch above each node; NaN where the file gives none
    labels: tuple[str | None, ...]

    @property
    def is_tip(self) -> np.ndarray:
        """Which of the nodes are tips.

        Returns
        -------
        numpy.ndarray
            It is True for each node that has no children.

        Examples
        --------
        >>> pyglmm.read_tree("((human:1, chimp:1):1, gorilla:2);").is_tip.tolist()
        [False, False, True, True, True]
        """
        return np.bincount(self.parents + 1, minlength=len(self.parents) + 1)[1:] == 0

    def __repr__(self) -> str:
        return f"<Tree with {self.is_tip.sum()} tips>"


def parse_trees(text: str) -> list[Tree]:
    """Read all the trees in a text. A fault raises a ValueError that gives its line."""
    tokens, trees = Tokens(text), []
    if tokens.kind == "word" and NEXUS_START.match(text, tokens.position - len(tokens.value)):
        for names_of in tree_commands(tokens):
            tree = _tree(tokens)
            labels, is_tip = np.array(tree.labels, object), tree.is_tip
            labels[is_tip] = names_of(labels[is_tip].tolist())
            trees.append(replace(tree, labels=tuple(labels)))
    while tokens.kind != "end":
        _pass_heading(tokens)
        if tokens.kind != "end":
            trees.append(_tree(tokens))
    if len(trees) > 1 and len(set(_WEIGHT.findall(text))) > 1:
        warn("The trees have unequal weights ([&W]), which are not used. For pooling, give a sample of trees instead.")
    return trees


def _pass_heading(tokens: Tokens) -> None:
    """Pass over what stands before a tree's first bracket: its name, a count of trees, or lines that begin with #."""
    while tokens.kind != "(" and tokens.kind != "end":
        if tokens.kind == "word" and tokens.value.startswith("#"):
            tokens.pass_line()
        elif not (tokens.take(";") or tokens.take(":")) and (tokens.label() is None or tokens.kind == "end"):
            raise tokens.error("a tree must begin with a bracket")


def _tree(tokens: Tokens) -> Tree:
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
        labels[node], lengths[node] = tokens.label(), _length(tokens)
        while inside >= 0 and tokens.take(")"):
            node, inside = inside, parents[inside]
            labels[node], lengths[node] = tokens.label(), _length(tokens)
        if inside < 0 and (tokens.take(";") or tokens.kind == "end") and len(parents) > 1:
            _check_not_network(labels, tokens)
            return Tree(np.array(parents), np.array(lengths), tuple(labels))
        if inside < 0 or not tokens.take(","):
            unclosed = inside >= 0 and tokens.kind in (";", "end")
            raise tokens.error(
                "a bracket is never closed" if unclosed else "a comma, bracket or quotation mark is out of place"
            )


def _length(tokens: Tokens) -> float:
    """Read a branch's length. In rich Newick a support and a probability follow it, and are passed over."""
    numbers: list[float] = []
    while len(numbers) < 3 and tokens.take(":"):
        if tokens.kind in (",", ")", ";", ":"):
            numbers.append(math.nan)
            continue
        try:
            numbers.append(float(tokens.value.replace("_", "?")))
        except ValueError:
            raise tokens.error(f"{tokens.value!r} is not the length of a branch") from None
        tokens.advance()
    return numbers[0] if numbers else math.nan


def _check_not_network(labels: list[str | None], tokens: Tokens) -> None:
    hybrids = [found[0] for label in labels if label and "#" in label and (found := _HYBRID.search(label))]
    if len(set(hybrids)) < len(hybrids):
        raise tokens.error(f"it is a network in extended Newick, in which {hybrids[0]} has several parents")
