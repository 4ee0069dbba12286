"""Phylogenies in Newick or NEXUS, through DendroPy."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyglmm.errors import PyglmmError
from pyglmm.io.text import FilePath, decode, is_path, read_bytes

_TREE_START = re.compile(r"\s*(\[[^\]]*\]\s*)*(\(|#nexus)", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Tree:
    """A rooted tree in preorder, so the root is node 0 and a parent comes before its children."""

    parents: np.ndarray  # -1 for the root
    lengths: np.ndarray  # of the branch above each node; NaN where the file gives none
    labels: tuple[str | None, ...]

    @property
    def is_tip(self) -> np.ndarray:
        return ~np.isin(np.arange(len(self.parents)), self.parents)

    def __repr__(self) -> str:
        return f"<Tree with {self.is_tip.sum()} tips>"


def read_tree(path: FilePath) -> Tree:
    """Read the one tree in a Newick or NEXUS file."""
    trees = read_trees(path)
    if len(trees) > 1:
        raise PyglmmError(f"There are {len(trees)} trees in {str(path)!r}. Use read_trees, or give fit the path.")
    return trees[0]


def read_trees(path: FilePath) -> list[Tree]:
    """Read all the trees in a Newick or NEXUS file."""
    return _parse(decode(read_bytes(path), path), repr(str(path)))


def as_trees(source: Any) -> list[Tree]:
    """The trees that `source` is, lists, spells out or names the file of. None if it is, say, a pedigree."""
    if isinstance(source, Tree):
        return [source]
    if hasattr(source, "seed_node"):
        return [_from_dendropy(source)]
    if isinstance(source, str) and source.lstrip().startswith("(") and source.rstrip().endswith(";"):
        return _parse(source, "the Newick text")
    if is_path(source):
        start = read_bytes(source)[:10_000].decode("ascii", errors="ignore").replace("\0", "")
        return read_trees(source) if _TREE_START.match(start) else []
    if isinstance(source, list | tuple) or hasattr(source, "taxon_namespace"):
        each = [as_trees(item) for item in source]
        return [tree for trees in each for tree in trees] if all(each) else []
    return []


def _parse(text: str, where: str) -> list[Tree]:
    import dendropy

    schema = "nexus" if text.lstrip()[:6].upper() == "#NEXUS" else "newick"
    try:
        trees = dendropy.TreeList.get(data=text, schema=schema, preserve_underscores=True)
    except RecursionError:
        raise PyglmmError(f"The tree in {where} is nested too deeply to read. Pass its inverse as ginverse.") from None
    except Exception as error:  # DendroPy's errors share no base class
        raise PyglmmError(f"Cannot read {where} as a {schema.title()} tree: {error}") from None
    if not trees:
        raise PyglmmError(f"There is no tree in {where}.")
    return [_from_dendropy(tree) for tree in trees]


def _from_dendropy(tree: Any) -> Tree:
    nodes = list(tree.preorder_node_iter())
    number = {id(node): i for i, node in enumerate(nodes)}
    return Tree(
        parents=np.array([number.get(id(node.parent_node), -1) for node in nodes]),
        lengths=np.array([node.edge.length for node in nodes], dtype=float),
        labels=tuple(node.taxon.label if node.taxon else node.label for node in nodes),
    )
