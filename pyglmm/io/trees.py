"""Phylogenies in Newick or NEXUS."""

import re
from typing import Any

import numpy as np

from pyglmm.errors import PyglmmError
from pyglmm.io.newick import Tree, parse_trees
from pyglmm.io.text import FilePath, decode, is_path, read_bytes, read_start
from pyglmm.progress import stage

_TREE_START = re.compile(r"[(\[]|#nexus", re.IGNORECASE)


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
        return read_trees(source) if _TREE_START.match(read_start(source)) else []
    if isinstance(source, list | tuple) or hasattr(source, "taxon_namespace"):
        each = [as_trees(item) for item in source]
        return [tree for trees in each for tree in trees] if all(each) else []
    return []


@stage("Reading trees")
def _parse(text: str, where: str) -> list[Tree]:
    try:
        trees = parse_trees(text)
    except ValueError as error:
        raise PyglmmError(f"Cannot read {where} as a Newick or NEXUS tree: {error}. Mend it there.") from None
    if not trees:
        raise PyglmmError(f"There is no tree in {where}.")
    return trees


def _from_dendropy(tree: Any) -> Tree:
    nodes = list(tree.preorder_node_iter())
    number = {id(node): i for i, node in enumerate(nodes)}
    return Tree(
        parents=np.array([number.get(id(node.parent_node), -1) for node in nodes]),
        lengths=np.array([node.edge.length for node in nodes], dtype=float),
        labels=tuple(node.taxon.label if node.taxon else node.label for node in nodes),
    )
