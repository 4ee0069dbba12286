"""Phylogenies in Newick or NEXUS."""

import re
from contextlib import suppress
from typing import Any

import numpy as np

from pyglmm.errors import PyglmmError
from pyglmm.io.newick import NEXUS_START, Tree, parse_trees
from pyglmm.io.text import FilePath, decode, is_path, read_bytes, read_start
from pyglmm.progress import stage

_TREE_START = re.compile(rf"[(\[]|{NEXUS_START.pattern}", re.IGNORECASE)
_HEADING = re.compile(r"(?:#.*\s++)*+[^(),;]*+\(")
_FIRST_BRANCH = re.compile(r"[\s(]*+[^(),;:]++:\s*[\d.][^(),;]*+,")
_XML = {"phyloxml": "PhyloXML", "nexml": "NeXML", "beast": "BEAST's XML"}


def read_tree(path: FilePath) -> Tree:
    """Read the one tree in a Newick or NEXUS file.

    Parameters
    ----------
    path
        The file, or the text itself.

    Returns
    -------
    Tree
        It serves as the `pedigree` of `pyglmm.fit`, and in `inverse_a`.

    Examples
    --------
    >>> pyglmm.read_tree("((human:1, chimp:1):1, gorilla:2);")
    <Tree with 3 tips>
    """
    trees = read_trees(path)
    if len(trees) > 1:
        raise PyglmmError(f"There are {len(trees)} trees in {str(path)!r}. Use read_trees, or give fit the path.")
    return trees[0]


def read_trees(path: FilePath) -> list[Tree]:
    """Read all the trees in a Newick or NEXUS file, such as a sample from their posterior.

    Parameters
    ----------
    path
        The file, or the text itself.

    Returns
    -------
    list of Tree
        Given as the `pedigree` of `pyglmm.fit`, the list makes a fit that is pooled over the trees.

    Examples
    --------
    >>> pyglmm.read_trees("((a:1, b:1):1, c:2); ((a:1, c:1):1, b:2);")
    [<Tree with 3 tips>, <Tree with 3 tips>]
    """
    if _is_text(path):
        return _parse(str(path), "the text")
    _refuse_other_formats(read_start(path), path)
    return _parse(decode(read_bytes(path), path), repr(str(path)))


def as_trees(source: Any) -> list[Tree]:
    """The trees that `source` is, lists, spells out or names the file of. A pedigree, say, gives none."""
    if isinstance(source, Tree):
        return [source]
    if hasattr(source, "seed_node"):
        return [_from_dendropy(source)]
    if is_path(source):
        return read_trees(source) if _is_text(source) else _trees_if_any(source)
    if isinstance(source, list | tuple) or hasattr(source, "taxon_namespace"):
        each = [as_trees(item) for item in source]
        return [tree for trees in each for tree in trees] if all(each) else []
    return []


def _is_text(source: Any) -> bool:
    return isinstance(source, str) and "(" in source and source.rstrip().endswith(";")


def _trees_if_any(path: FilePath) -> list[Tree]:
    """Read a file's trees, if it has any.

    Words before a bracket may be a tree's name or a pedigree's title. What follows the bracket decides.
    """
    start = read_start(path)
    _refuse_other_formats(start, path)
    heading = _HEADING.match(start)
    if _TREE_START.match(start) or (heading and _FIRST_BRANCH.match(start, heading.end())):
        return read_trees(path)
    if heading and read_bytes(path).rstrip(b"\0\x1a \t\r\n").endswith(b";"):
        with suppress(PyglmmError):
            trees = read_trees(path)
            return trees if trees[0].is_tip.sum() > 1 else []
    return []


def _refuse_other_formats(start: str, path: FilePath) -> None:
    root = re.match(r"(?s)(?:<[?!].*?>\s*)*+<(?:\w+:)?(\w+)", start)
    name = _XML.get(root[1].lower()) if root else "JSON" if re.match(r'\{\s*"', start) else None
    if name:
        raise PyglmmError(
            f"{str(path)!r} is {name}, which pyglmm does not read. Convert the tree to Newick or NEXUS, with DendroPy, "
            "Biopython or ape."
        )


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
