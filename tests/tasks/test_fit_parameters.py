"""Which leaves are fitted, and the maps that keep them in bounds."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import cumulax as cx
from cumulax._tasks.fit import parameters

pytestmark = pytest.mark.quick


class Block(eqx.Module):
    rate: float
    scale: object
    size: int
    index: jax.Array


def test_what_is_fitted():
    key = jax.random.key(0)
    params = {
        "block": Block(0.5, cx.positive(2), 3, jnp.arange(2)),
        "counts": np.array([[4, 5]]),
        "flag": True,
        "key": key,
        "label": "text",
        "series": pd.Series([6.0]),
        "whole": 7,
    }
    layout, space, names = parameters.read(params)
    assert names == (
        *("block.rate", "block.scale", "counts[0, 0]", "counts[0, 1]", "series[0]", "whole"),
    )
    assert space.start.tolist() == [0.5, 2, 4, 5, 6, 7]
    back = layout.plain(2 * space.start, fill=True)
    assert (back["block"].rate, back["block"].scale, back["block"].size) == (1, 4, 3)
    assert back["counts"].tolist() == [[8, 10]] and back["block"].index.tolist() == [0, 1]
    assert back["flag"] is True and back["key"] is key and back["label"] == "text"


def test_the_maps_and_their_derivatives():
    low, high = [-np.inf, 1, -np.inf, -2], [np.inf, np.inf, 4, 3]
    _, space, _ = parameters.read(cx.bounded([-5, 1.5, 2, 2.5], low, high))
    u = space.unbounded(space.start)
    np.testing.assert_allclose(space.values(u), space.start)
    first = jax.grad(lambda u: space.values(u, jnp).sum())
    second = jax.grad(lambda u: first(u).sum())
    np.testing.assert_allclose(space.slopes(space.start), [first(u), second(u)])
    for far in (-1e4, 1e4):
        x = space.values(np.full(4, far))
        assert ((low < x) & (x < high)).all()


@pytest.mark.parametrize("given", [(0, 0, np.inf), ([1, 3], 0, 2), (1, 2, 0), (np.nan, 0, 1)])
def test_a_start_outside_its_bounds(given):
    with pytest.raises(ValueError, match="not strictly between"):
        cx.bounded(*given)


def test_bounds_of_another_shape():
    with pytest.raises(ValueError, match="value's shape"):
        cx.bounded(np.ones((2, 2)), [0, 0], 2)
