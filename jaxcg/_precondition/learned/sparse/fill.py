"""Order a symmetric matrix by nested dissection, and count its Cholesky factor in advance."""

from typing import Any

import numpy as np
import pymetis
from scipy import sparse
from scipy.sparse import csgraph


def nested_dissection(pattern: Any) -> np.ndarray:
    graph = sparse.csr_array(sparse.triu(pattern, 1) + sparse.tril(pattern, -1))
    if not graph.nnz:
        return np.arange(graph.shape[0])
    adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
    return np.asarray(pymetis.nested_dissection(adjacency)[0])


def size_of_factor(pattern: Any, order: Any) -> tuple[float, float]:
    """Its entries, and the flops that make it."""
    counts = 1.0 + column_counts(pattern[order][:, order])
    return counts.sum(), counts @ counts


def column_counts(pattern: Any) -> np.ndarray:
    """The entries below the diagonal in each column of the factor (Gilbert, Ng and Peyton 1994).

    A row of the factor is the part of the elimination tree that joins the matrix's entries in that
    row. Each entry adds one to all of its ancestors, and the common ancestor of two that follow one
    another in preorder takes one away again.
    """
    lower = sparse.tril(pattern, format="coo")
    parent, size, place = _elimination_tree(lower)
    count = len(parent)
    entries = np.sort(lower.row.astype(np.int64) * count + place[lower.col])
    rows, nodes = np.divmod(entries, count)
    later = np.flatnonzero(rows[1:] == rows[:-1]) + 1  # The first of each row is its diagonal.
    above = np.empty(count, np.int32)
    above[place] = place[parent]
    common = _range_minima(above, nodes[later - 1] + 1, nodes[later] + 1)
    marks = np.bincount(nodes[later], minlength=count) - np.bincount(common, minlength=count)
    totals = np.concatenate([[0], np.cumsum(marks)])
    return totals[place + size] - totals[place]


def _elimination_tree(lower: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each column's parent, the size of its subtree and its place in preorder (Liu 1990).

    A root is its own parent. Only the edges that first join two components matter, and a minimum
    spanning tree picks those out.
    """
    count = lower.shape[0]
    weighted = sparse.csr_array((lower.row + 1.0, (lower.row, lower.col)), lower.shape)
    edges = csgraph.minimum_spanning_tree(weighted, overwrite=True).tocoo()
    high, low = np.maximum(edges.row, edges.col), np.minimum(edges.row, edges.col)
    order = np.argsort(high, kind="stable")
    parent, top, size, offset = list(range(count)), list(range(count)), [1] * count, [0] * count
    for row, node in zip(high[order].tolist(), low[order].tolist(), strict=True):
        while top[node] != node:
            top[node], node = row, top[node]
        parent[node] = top[node] = row
        offset[node] = size[row]
        size[row] += size[node]
    placed = 0
    for node in reversed(range(count)):
        if parent[node] == node:
            offset[node], placed = placed, placed + size[node]
        else:
            offset[node] += offset[parent[node]]
    return np.array(parent), np.array(size), np.array(offset)


def _range_minima(values: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Each range is covered by two whose length is a power of two."""
    levels, found = np.frexp(stops - starts)[1] - 1, np.empty(len(starts), values.dtype)
    for level in range(levels.max(initial=-1) + 1):
        own, length = np.flatnonzero(levels == level), 1 << level
        found[own] = np.minimum(values[starts[own]], values[stops[own] - length])
        values = np.minimum(values[:-length], values[length:])
    return found
