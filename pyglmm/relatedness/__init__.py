"""Pedigrees, trees and users' matrices, as one kind of object."""

from collections.abc import Sequence
from typing import Any

from pyglmm.io.pedigrees import as_pedigree
from pyglmm.io.trees import as_tree
from pyglmm.relatedness.pedigree import from_pedigree
from pyglmm.relatedness.phylogeny import from_tree
from pyglmm.relatedness.relationship import Relationship, from_inverse

__all__ = ["Relationship", "from_inverse", "inverse_a"]


def inverse_a(pedigree_or_tree: Any, *, nodes: str | Sequence[Any] = "ALL", scale: bool = True) -> Relationship:
    """The sparse inverse of the additive relationship matrix of a pedigree, or of a phylogeny's covariance matrix.

    Parameters
    ----------
    pedigree_or_tree
        A frame of id, dam and sire in any order of rows, a tree, or the path of either.
    nodes
        `"ALL"`, which keeps the inverse sparse; `"TIPS"`, for a tree's tips alone; or the ids to keep.
    scale
        Whether a tree is scaled to a root-to-tip distance of 1. It must then be ultrametric.
    """
    tree = as_tree(pedigree_or_tree)
    whole = from_tree(tree, scale) if tree else from_pedigree(as_pedigree(pedigree_or_tree))
    if isinstance(nodes, str) and nodes.upper() in ("ALL", "TIPS"):
        return whole.subset(whole.ids[-tree.is_tip.sum() :]) if tree and nodes.upper() == "TIPS" else whole
    return whole.subset([nodes] if isinstance(nodes, str) else nodes)
