"""JAX's factorisations and solves, written out for small matrices."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .arrays import Value, shaped, whole
from .declaring import FLOATS, Context, Rule
from .graph import INDEX, Node


def _batched(rule: Callable) -> Callable:
    def batched(c: Context, *matrices: Value) -> Any:
        results = [np.empty(var.aval.shape, object) for var in c.eqn.outvars]
        entries = list(map(whole, matrices))
        for place in np.ndindex(matrices[0].shape[:-2]):
            parts = rule(c, *(matrix[place] for matrix in entries))
            for array, part in zip(results, parts, strict=True):
                array[place] = part
        return results if c.eqn.primitive.multiple_results else results[0]

    return batched


def _less_products(start: Node, row: Any, column: Any) -> Node:
    return start - start.graph.total(map(start.graph.mul, row, column), start.dtype)


def _cholesky(c: Context, a: np.ndarray) -> list[np.ndarray]:
    """The lower factor. As in JAX, it is NaN unless the matrix is positive definite."""
    low = np.full(a.shape, c.graph.const(0, c.dtype))
    for j in range(len(a)):
        low[j, j] = _less_products(a[j, j], low[j, :j], low[j, :j]).apply("sqrt")
        for i in range(j + 1, len(a)):
            low[i, j] = _less_products(a[i, j], low[i, :j], low[j, :j]) * (1 / low[j, j])
    definite, below = low[-1, -1] > 0, np.tril_indices(len(a))
    low[below] = [definite.where(node, math.nan) for node in low[below]]
    return [low]


def _triangular_solve(c: Context, a: np.ndarray, b: np.ndarray) -> list[np.ndarray]:
    flipped = c.transpose_a == c.left_side
    a, x = a.T if flipped else a, (b if c.left_side else b.T).copy()
    order = list(range(len(a)))[:: 1 if c.lower != flipped else -1]
    for turn, i in enumerate(order):
        for j in range(x.shape[1]):
            rest = _less_products(x[i, j], a[i, order[:turn]], x[order[:turn], j])
            x[i, j] = rest if c.unit_diagonal else rest / a[i, i]
    return [x if c.left_side else x.T]


def _lu(c: Context, a: np.ndarray) -> list[np.ndarray]:
    """LU with partial pivoting. An extra column of row numbers gives the permutation."""
    rows, columns = a.shape
    a = np.column_stack([a, shaped([c.graph.const(k, INDEX) for k in range(rows)], (rows,))])
    pivots = []
    for k in range(min(rows, columns)):
        best, pivot = abs(a[k, k]), c.graph.const(k, INDEX)
        for i in range(k + 1, rows):
            larger = abs(a[i, k]) > best
            best, pivot = larger.where(abs(a[i, k]), best), larger.where(i, pivot)
        for i in range(k + 1, rows):
            swap = pivot.apply("eq", i).where
            a[k], a[i] = list(map(swap, a[i], a[k])), list(map(swap, a[k], a[i]))
        divisor = a[k, k].apply("eq", 0).where(1, a[k, k])
        for i in range(k + 1, rows):
            a[i, k] /= divisor
            for j in range(k + 1, columns):
                a[i, j] -= a[i, k] * a[k, j]
        pivots.append(pivot)
    return [a[:, :-1], shaped(pivots, (-1,)), a[:, -1]]


RULES: dict[str, Rule] = {
    "cholesky": Rule(_batched(_cholesky), FLOATS),
    "triangular_solve": Rule(
        _batched(_triangular_solve),
        FLOATS,
        "left_side lower transpose_a unit_diagonal",
        "conjugate_a",
    ),
    "lu": Rule(_batched(_lu), FLOATS),
}
