"""An elimination order by approximate minimum degree (Amestoy, Davis and Duff 1996), with the pattern of the factor.

It works on nodes, each a few unknowns that are eliminated together, such as one animal's breeding values. It gives up
once the factor passes a budget, so it also serves as the estimate of fill that chooses the solver.

A sire is a neighbour of hundreds of offspring, and reading his list of links again as each is eliminated would take
quadratic time. So a long list is left stale until enough eliminations have touched its node to pay for reading it.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyglmm.compiled import Integers, Struct, kernel
from pyglmm.progress import interruptible

# LAPACK is about this many times faster per operation than scattered updates.
DENSE_SPEEDUP = 12
# Updates by blocks are faster too, by about their width, up to this.
_WIDEST_GAIN = 3
_SHORT_LIST = 48  # a list of up to this many links is always read
_FAR = 4  # a degree this many times the pivot's is far from being the least
_LINKS_PER_TOUCH = 4  # links of a far node's list that may be read for each new element that it is in

_WAITING, _HUB, _ELEMENT, _ABSORBED = 0, 1, 2, 3
_FINISHED, _FULL, _TOO_COSTLY = 0, 1, 2
_NONE = -1


@dataclass(frozen=True)
class Elimination:
    """Sparse nodes first, then a tail of nodes that is factored as one dense matrix."""

    order: np.ndarray  # every node, in the order of elimination
    below: sparse.csr_array  # for each sparse node, the later nodes in its column; both by place in `order`
    updates: float  # scattered multiply-adds in the sparse part
    tail: int  # unknowns in the tail

    @property
    def cost(self) -> float:
        """The time of one factorisation, in scattered multiply-adds."""
        return self.updates + self.tail**3 / 6 / DENSE_SPEEDUP


class _Graph(Struct):
    """The quotient graph. An eliminated node becomes an element: a clique that stands for the fill it made."""

    start: Integers  # where each node's list begins in `links`
    length: Integers
    links: Integers  # a node's neighbours and elements
    weight: Integers  # unknowns in each node
    status: Integers
    degree: Integers
    first: Integers  # the first of the nodes with each degree, which are chained through `after` and `before`
    after: Integers
    before: Integers
    members: Integers  # the members of all elements, one element after another
    begin: Integers  # where an element's members begin
    column_end: Integers  # where the members that are in its column of the factor end
    end: Integers  # where all its members end, with the hubs of the elements that it absorbed
    size: Integers  # unknowns among an element's members, hubs apart
    outside: Integers  # unknowns among an element's members that are not in the newest element
    visit: Integers  # the last step that met this node
    height: Integers  # in the elimination tree
    credit: Integers  # links that may be read of a node's list. It is 0 unless the list is stale
    absorber: Integers  # the element that took an absorbed one's place
    seen: Integers  # the last of the `refreshes` of a stale list that met this element
    budget: float
    patience: float
    updates: float
    remaining: int
    refreshes: int


def eliminate(graph: sparse.csr_array, weight: np.ndarray, budget: float, patience: float) -> Elimination | None:
    """Order a symmetric graph without loops, or return None if a factorisation would cost more than `budget`.

    It also gives up once it has looked at more than `patience` links.
    """
    capacity = 8 * graph.nnz + 4 * len(weight)  # pages that are never written cost nothing
    while True:
        state = _start(graph, weight, capacity, budget, patience)
        outcome = interruptible(_minimum_degree, state)
        if outcome != _FULL:
            break
        capacity *= 4
    if outcome == _TOO_COSTLY:
        return None
    # Nodes of one height are independent. Sorting them by length makes the factor's loops predictable.
    in_tail = state.status < _ELEMENT
    counts = np.where(in_tail, 0, state.column_end - state.begin)
    order = np.lexsort((counts, weight, np.where(in_tail, len(weight), state.height)))
    head = order[: len(order) - in_tail.sum()]
    pointers = np.concatenate([[0], np.cumsum(counts[head])])
    members = state.members[np.arange(pointers[-1]) + np.repeat(state.begin[head] - pointers[:-1], counts[head])]
    below = sparse.csr_array(
        (np.ones(len(members), bool), np.argsort(order)[members], pointers), (len(head), len(order))
    )
    below.sort_indices()
    elimination = Elimination(order, below, state.updates, state.remaining)
    return elimination if elimination.cost <= budget else None


def _start(graph: sparse.csr_array, weight: np.ndarray, capacity: int, budget: float, patience: float) -> _Graph:
    n, length = len(weight), np.diff(graph.indptr)
    # A hub, such as an intercept, touches so many nodes that tracking its degree would take quadratic time.
    hub = length > 10 * math.sqrt(n)
    work: tuple[str, ...] = ("after", "before", "begin", "column_end", "end", "size", "outside", "visit", "height")
    work += ("credit", "absorber", "seen")
    return _Graph(
        start=graph.indptr.astype(np.int64),
        length=length.astype(np.int64),
        links=graph.indices.astype(np.int64),
        weight=weight.astype(np.int64),
        status=np.where(hub, _HUB, _WAITING),
        degree=graph @ np.where(hub, 0, weight),
        first=np.full(weight.sum() + 1, _NONE, np.int64),
        members=np.empty(capacity, np.int64),
        budget=budget,
        patience=patience,
        updates=0.0,
        remaining=weight.sum(),
        refreshes=0,
        **{name: np.zeros(n, np.int64) for name in work},
    )


@kernel
def _minimum_degree(g: _Graph) -> int:
    n, used, lowest = len(g.weight), 0, 0
    for node in range(n):
        if g.status[node] == _WAITING:
            _enqueue(g, node)
    for step in range(1, n + 1):
        while lowest < len(g.first) and g.first[lowest] == _NONE:
            lowest += 1
        if lowest == len(g.first):
            break
        if used + n > len(g.members):
            return _FULL
        pivot = g.first[lowest]
        _dequeue(g, pivot)
        if g.credit[pivot]:
            _refresh(g, pivot)
        rows = _gather(g, pivot, step, used)
        efficiency = min(g.weight[pivot], _WIDEST_GAIN)
        if rows * rows * DENSE_SPEEDUP > efficiency * g.remaining * g.remaining:
            break
        g.status[pivot] = _ELEMENT
        g.remaining -= g.weight[pivot]
        g.updates += g.weight[pivot] * (rows + g.weight[pivot]) ** 2 / (2 * efficiency)
        if g.updates > g.budget or g.patience < 0:
            return _TOO_COSTLY
        lowest = min(lowest, _update_degrees(g, pivot, step))
        used = g.end[pivot]
    return _FINISHED


@kernel
def _gather(g: _Graph, pivot: int, step: int, used: int) -> int:
    """Make the pivot's element from its neighbours and elements. Returns the number of unknowns in it."""
    g.begin[pivot], g.visit[pivot] = used, step
    rows, size = 0, 0
    for at in range(g.start[pivot], g.start[pivot] + g.length[pivot]):
        link = g.links[at]
        if g.status[link] == _ABSORBED:
            continue
        nodes = g.links[at : at + 1]
        if g.status[link] == _ELEMENT:
            g.status[link], g.absorber[link] = _ABSORBED, pivot
            nodes = g.members[g.begin[link] : g.end[link]]
        for node in nodes:
            if g.visit[node] != step:
                g.visit[node], g.members[used] = step, node
                g.height[node] = max(g.height[node], g.height[pivot] + 1)
                used += 1
                rows += g.weight[node]
                size += g.weight[node] * (g.status[node] == _WAITING)
    g.column_end[pivot] = g.end[pivot] = used
    g.size[pivot] = size
    return rows


@kernel
def _update_degrees(g: _Graph, pivot: int, step: int) -> int:
    """Prune the lists of the pivot's members and bound their degrees anew. Returns the lowest of those."""
    column = g.members[g.begin[pivot] : g.column_end[pivot]]
    for node in column:
        if g.status[node] == _WAITING and _is_due(g, node, pivot):
            for link in g.links[g.start[node] : g.start[node] + g.length[node]]:
                if g.status[link] == _ELEMENT and link != pivot:
                    if g.visit[link] != step:
                        g.visit[link], g.outside[link] = step, g.size[link]
                    g.outside[link] -= g.weight[node]
    lowest = g.remaining
    for node in column:
        if g.status[node] != _WAITING or g.credit[node]:
            continue
        kept, degree = g.start[node], g.size[pivot] - g.weight[node]
        for link in g.links[g.start[node] : g.start[node] + g.length[node]]:
            if link == pivot or g.status[link] == _ABSORBED:
                continue
            if g.status[link] == _ELEMENT:
                if g.outside[link] == 0:
                    _absorb(g, link, pivot, step)
                    continue
                degree += g.outside[link]
            elif g.visit[link] == step and g.status[link] == _WAITING:
                continue
            else:
                degree += g.weight[link] * (g.status[link] == _WAITING)
            g.links[kept] = link
            kept += 1
        g.links[kept] = pivot
        g.patience -= g.length[node]
        g.length[node] = kept + 1 - g.start[node]
        _dequeue(g, node)
        g.degree[node] = min(degree, g.remaining)
        _enqueue(g, node)
        lowest = min(lowest, degree)
    return lowest


@kernel
def _is_due(g: _Graph, node: int, pivot: int) -> bool:
    """Whether a node's list is to be read for the pivot's new element. If so, it is brought up to date."""
    stale = g.credit[node] > 0
    g.credit[node] += _LINKS_PER_TOUCH
    if g.length[node] > max(g.credit[node], _SHORT_LIST) and g.degree[node] > _FAR * g.size[pivot]:
        return False
    if stale:
        _refresh(g, node)
    g.credit[node] = 0
    return True


@kernel
def _refresh(g: _Graph, node: int) -> None:
    """In a stale list, replace the absorbed elements by those that now stand for them, each once."""
    g.refreshes += 1
    kept = g.start[node]
    for link in g.links[g.start[node] : g.start[node] + g.length[node]]:
        while g.status[link] == _ABSORBED:
            if g.status[g.absorber[link]] == _ABSORBED:  # shorten the chain for the next reader
                g.absorber[link] = g.absorber[g.absorber[link]]
            link = g.absorber[link]
        if g.seen[link] != g.refreshes:
            g.seen[link], g.links[kept] = g.refreshes, link
            kept += 1
    g.length[node] = kept - g.start[node]


@kernel
def _absorb(g: _Graph, element: int, pivot: int, step: int) -> None:
    """Absorb an element that the pivot's covers but for some hubs. The pivot's element takes those over."""
    g.status[element], g.absorber[element] = _ABSORBED, pivot
    for node in g.members[g.begin[element] : g.end[element]]:
        if g.visit[node] != step:
            g.visit[node], g.members[g.end[pivot]] = step, node
            g.end[pivot] += 1


@kernel
def _enqueue(g: _Graph, node: int) -> None:
    after = g.first[g.degree[node]]
    g.first[g.degree[node]], g.after[node], g.before[node] = node, after, _NONE
    if after != _NONE:
        g.before[after] = node


@kernel
def _dequeue(g: _Graph, node: int) -> None:
    before, after = g.before[node], g.after[node]
    if before == _NONE:
        g.first[g.degree[node]] = after
    else:
        g.after[before] = after
    if after != _NONE:
        g.before[after] = before
