"""The sparse inverse for Brownian motion on a tree, with internal nodes kept (Hadfield and Nakagawa 2010)."""

from collections import Counter
from collections.abc import Sequence
from functools import reduce

import numpy as np
import pandas as pd
from scipy import sparse

from pyglmm.errors import PyglmmError, listing, warn
from pyglmm.io.ids import as_ids
from pyglmm.io.trees import Tree
from pyglmm.relatedness.forms import SparseRelationship

MOST_TREES = 1000
# A branch shorter than this share of the longest counts as zero. A tip gets this much, so that A has an inverse.
_SHORTEST = 1e-9
_ULTRAMETRIC = 1e-3  # the relative spread of root-to-tip distances that rounded branch lengths can explain


def from_tree(tree: Tree, scale: bool) -> SparseRelationship:
    """Give the relationships of a tree's nodes. The root is fixed at 0 and left out.

    Internal nodes come first and then tips, and within each kind the root's children lead.
    """
    is_tip, parents = tree.is_tip, tree.parents.copy()
    names = _names(tree)
    lengths = _lengths(tree, names)
    depth = np.zeros(len(parents))
    # An internal branch of no length joins a node to its parent: a polytomy.
    merged = ~is_tip & (lengths == 0)
    merged[0] = False
    for node in range(1, len(parents)):
        depth[node] = depth[parents[node]] + lengths[node]
        if merged[parents[node]]:
            parents[node] = parents[parents[node]]
    if scale:
        low, high = depth[is_tip].min(), depth[is_tip].max()
        if high - low > _ULTRAMETRIC * high:
            raise PyglmmError(
                f"The tree is not ultrametric: its tips lie from {low:.6g} to {high:.6g} from the root. "
                "Pass scale=False to use the branch lengths as they are."
            )
        lengths, depth = lengths / depth[is_tip].mean(), depth / depth[is_tip].mean()
    kept = np.flatnonzero(~merged)[1:]
    kept = kept[np.lexsort((parents[kept] != 0, is_tip[kept]))]
    size = len(kept)
    position = np.full(len(parents), -1)
    position[kept] = np.arange(size)
    above = position[parents[kept]]
    inner = np.flatnonzero(above >= 0)
    steps = sparse.eye_array(size) - sparse.csr_array((np.ones(len(inner)), (inner, above[inner])), (size, size))
    root = sparse.csr_array(sparse.diags_array(lengths[kept] ** -0.5) @ steps)
    variance = 1.0 if scale else depth[is_tip].mean()
    ids = pd.Index(names[kept], dtype=object)
    return SparseRelationship(ids, variance=variance, known_diagonal=depth[kept], kind="tree", roots=(root,))


def from_trees(trees: Sequence[Tree], scale: bool) -> SparseRelationship:
    """Pool several trees over the tips that all of them have. Those lead each tree's unknowns, so that they line up."""
    if len(trees) > MOST_TREES:
        raise PyglmmError(f"There are {len(trees)} trees, and the limit is {MOST_TREES}. Give a random sample of them.")
    each = [from_tree(tree, scale) for tree in trees]
    tips = [related.ids[-tree.is_tip.sum() :] for related, tree in zip(each, trees, strict=True)]
    common, size = reduce(pd.Index.intersection, tips), max(len(related.ids) for related in each)
    if common.empty:
        raise PyglmmError("No tip is in all of the trees. Check that they use the same names.")
    roots = []
    for related in each:
        first = related.ids.get_indexer(common)
        root = related.roots[0][:, np.append(first, np.setdiff1d(np.arange(len(related.ids)), first))]
        roots.append(sparse.block_diag([root, sparse.eye_array(size - len(related.ids))], format="csr"))
    variance = float(np.mean([related.variance for related in each]))
    diagonal = np.mean([related.diagonal()[related.ids.get_indexer(common)] for related in each], axis=0)
    loadings = sparse.eye_array(len(common), size, format="csr")
    return SparseRelationship(common, None, variance, loadings, diagonal, "tree", roots=tuple(roots))


def _names(tree: Tree) -> np.ndarray:
    """Name the nodes. Tips keep their labels, and so do internal nodes unless theirs repeat or are support values."""
    names, is_tip = as_ids(list(tree.labels)), tree.is_tip
    tips = pd.Index(names[is_tip])
    if len(tips) < 2 or tips.hasnans or tips.has_duplicates:
        repeated = f": {listing(tips[tips.duplicated()].unique())} repeat" if tips.has_duplicates else ""
        raise PyglmmError(f"A tree needs at least two tips, each with a label of its own{repeated}.")
    counts = Counter(names)
    for number, node in enumerate(np.flatnonzero(~is_tip), start=1):
        if not names[node] or counts[names[node]] > 1 or not any(letter.isalpha() for letter in names[node]):
            names[node] = f"Node{number}"
            while counts[names[node]]:
                names[node] += "_"
    return names


def _lengths(tree: Tree, names: np.ndarray) -> np.ndarray:
    lengths = np.append(0.0, tree.lengths[1:])
    if np.isnan(lengths[1:]).all():
        warn("The tree has no branch lengths, so Grafen's are used.")
        tips_below = tree.is_tip.astype(float)
        for node in range(len(lengths) - 1, 0, -1):
            tips_below[tree.parents[node]] += tips_below[node]
        return np.append(0.0, tips_below[tree.parents[1:]] - tips_below[1:]) / (tips_below[0] - 1)
    least = _SHORTEST * np.nanmax(np.abs(lengths))
    if (bad := ~np.isfinite(lengths) | (lengths < -least)).any() or not least:
        raise PyglmmError(
            f"The branches above {listing(names[bad]) or 'all nodes'} have a missing or negative length, or none has "
            "any. Give each a length of at least 0."
        )
    return np.where(lengths < least, least * tree.is_tip, lengths)
