"""The user's PyTree of parameters as one vector, with a name and bounds for each entry."""

import collections
import math
from collections.abc import Callable, Collection
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._common.arrays import host_floats, is_traced
from ..._common.signatures import Values, checks_arguments
from .space import Space


class Bounded(eqx.Module):
    """A starting value, and the open interval that the fit keeps it in.

    `sd` is the first guess at the spread of its random effect, if it has one.
    """

    value: Any
    low: Any
    high: Any
    sd: Any = None


@checks_arguments
def positive(value: Values) -> Bounded:
    """A parameter of `cx.fit` that starts at `value`, a number or an array, and stays above 0."""
    return bounded(value, 0.0, math.inf)


@checks_arguments
def bounded(value: Values, low: Values, high: Values) -> Bounded:
    """A parameter of `cx.fit` that starts at `value` and stays between `low` and `high`.

    A bound may be infinite. For an array, each bound is a number or has the array's shape.
    """
    start = host_floats(value, "value")
    low, high = host_floats(low, "low"), host_floats(high, "high")
    if not {low.shape, high.shape} <= {(), start.shape}:
        raise ValueError(
            f"The bounds have shapes {low.shape} and {high.shape}, but the value has shape "
            f"{start.shape}. Give each bound as one number, or with the value's shape."
        )
    if not is_traced((start, low, high)) and not ((low < start) & (start < high)).all():
        raise ValueError(
            f"The starting value {start} is not strictly between {low} and {high}. Start inside "
            "the bounds; the estimate may still end on one."
        )
    return Bounded(float(value) if isinstance(value, int | float) else start, low, high)


class Layout(eqx.Module):
    """Where each entry of the vector goes in the PyTree.

    Attributes:
        fixed: for each leaf, its value if it is not fitted, and otherwise None.
        shapes: for each leaf, its shape if it is fitted, and otherwise None.
        numbers: for each leaf, whether it was given as a Python number.
    """

    fixed: list[Any]
    tree: Any = eqx.field(static=True)
    shapes: tuple[tuple[int, ...] | None, ...] = eqx.field(static=True)
    numbers: tuple[bool, ...] = eqx.field(static=True)

    @property
    def is_flat(self) -> bool:
        """Whether the PyTree is a plain dict from names to single fitted numbers."""
        top = jax.tree.unflatten(self.tree, range(len(self.shapes)))
        named = type(top) is dict and all(
            isinstance(name, str) and isinstance(leaf, int) for name, leaf in top.items()
        )
        return named and all(shape == () for shape in self.shapes)

    def fitted(self, vector: Any) -> Any:
        """The PyTree, with None in place of what is not fitted."""
        return jax.tree.unflatten(self.tree, self._pieces(vector))

    def whole(self, vector: Any) -> Any:
        """The PyTree that `make_model` takes."""
        return self._filled(self._pieces(jnp.asarray(vector, float)))

    def plain(self, vector: np.ndarray, fill: bool) -> Any:
        """The PyTree for the user, with Python floats where it had Python numbers."""
        pieces = [
            None if piece is None else float(piece) if number else jnp.asarray(piece, float)
            for piece, number in zip(self._pieces(vector), self.numbers, strict=True)
        ]
        return self._filled(pieces) if fill else jax.tree.unflatten(self.tree, pieces)

    def _filled(self, pieces: list[Any]) -> Any:
        pairs = zip(pieces, self.fixed, strict=True)
        return jax.tree.unflatten(self.tree, [old if new is None else new for new, old in pairs])

    def _pieces(self, vector: Any) -> list[Any]:
        pieces, end = [], 0
        for shape in self.shapes:
            begin, end = end, end + (0 if shape is None else math.prod(shape))
            pieces.append(None if shape is None else vector[begin:end].reshape(shape))
        return pieces


def flatten(fitted: Any) -> Any:
    """The inverse of `Layout.fitted`."""
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(fitted)])


def read(params: Any, fixed_names: Collection[str] = ()) -> tuple[Layout, Space, tuple[str, ...]]:
    """The layout, the starting values with their bounds, and a name for each fitted number.

    The leaves in `fixed_names` are not fitted.
    """
    leaves, tree = jax.tree.flatten_with_path(params, is_leaf=_is_bounded)
    shapes: list[tuple[int, ...] | None] = []
    fixed, numbers, columns, names = [], [], [], []
    for (path, leaf), enclosed in zip(leaves, _inside_modules(params), strict=True):
        name = _name(path)
        if not _is_bounded(leaf) and name not in fixed_names and _is_fitted(leaf, enclosed):
            leaf = Bounded(leaf, -math.inf, math.inf)
        if not _is_bounded(leaf):
            fixed.append(leaf)
            shapes.append(None)
            numbers.append(False)
            continue
        start = host_floats(leaf.value, name)
        if not np.isfinite(start).all():
            raise ValueError(f"The parameter `{name}` starts at {start}. Give a finite value.")
        fixed.append(None)
        shapes.append(start.shape)
        numbers.append(isinstance(leaf.value, int | float))
        size = np.abs(start).max(initial=0.0) or 1.0
        columns.append([np.ravel(x) for x in np.broadcast_arrays(start, leaf.low, leaf.high, size)])
        names += [name + (str(list(index)) if index else "") for index in np.ndindex(start.shape)]
    if not names:
        raise ValueError("`params` holds no number to fit. Give starting values: `{'rate': 1.0}`.")
    if len(set(names)) < len(names):
        # Paths such as {"a.b": ...} and {"a": {"b": ...}} are written alike.
        counts = collections.Counter(names)
        names = [name if counts[name] == 1 else f"{name}#{k}" for k, name in enumerate(names)]
    space = Space(*(np.concatenate(column) for column in zip(*columns, strict=True)))
    return Layout(fixed, tree, tuple(shapes), tuple(numbers)), space, tuple(names)


def effect_sds(params: Any) -> np.ndarray:
    """For each fitted number, the starting sd of its random effect, or 0."""

    def starts(value_of: Callable[[Bounded], Any]) -> np.ndarray:
        def replaced(leaf: Any) -> Any:
            if not _is_bounded(leaf):
                return leaf
            return Bounded(np.broadcast_to(value_of(leaf), np.shape(leaf.value)), 0.0, math.inf)

        return read(jax.tree.map(replaced, params, is_leaf=_is_bounded))[1].start

    return starts(lambda leaf: 0.0 if leaf.sd is None else leaf.sd) - starts(lambda leaf: 0.0)


def _is_bounded(leaf: Any) -> bool:
    return isinstance(leaf, Bounded)


def _inside_modules(params: Any) -> list[bool]:
    return [
        isinstance(node, eqx.Module)
        for node in jax.tree.leaves(params, is_leaf=lambda node: isinstance(node, eqx.Module))
        for _ in jax.tree.leaves(node, is_leaf=_is_bounded)
    ]


def _is_fitted(leaf: Any, enclosed: bool) -> bool:
    """Whether a leaf is a number to fit. In an Equinox module an integer is a size or an index."""
    if isinstance(leaf, int | float | complex):
        dtype = np.dtype(type(leaf))
    elif eqx.is_array(leaf) or hasattr(leaf, "to_numpy"):
        dtype = leaf.dtype if eqx.is_array(leaf) else leaf.to_numpy().dtype
    else:
        return False
    whole = jnp.issubdtype(dtype, jnp.integer)
    return bool(jnp.issubdtype(dtype, jnp.inexact) or (whole and not enclosed))


def _name(path: tuple) -> str:
    parts = (
        f"[{key.idx}]" if hasattr(key, "idx") else "." + jax.tree_util.keystr((key,), simple=True)
        for key in path
    )
    name = "".join(parts)
    return name[1:] if name.startswith(".") else "params" + name
