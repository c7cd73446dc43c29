"""A program that meets ever new sizes and models seldom compiles, and frees old code."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cumulax as cx
from cumulax._common.compile import KEPT
from cumulax._runtime.kernel import cpu
from cumulax._runtime.kernel.program import Program

RNG = np.random.default_rng(0)


def counting(jump=None):
    """A model, and a list that grows whenever its drift is traced."""
    traces = []

    def drift(t, x, args):
        traces.append(1)
        return args["u"] - jnp.sin(x)

    functions = drift, lambda t, x, a: jnp.full((1, 1), 0.3), lambda t, x, a: x
    return cx.Model(*functions, 0.4, [0.2], 0.1, jump=jump), traces


def series(rows, paths=(), kind=cx.Samples):
    values = RNG.normal(0, 0.3, (*paths, rows - (kind is not cx.Samples), 1))
    ts = np.cumsum(RNG.uniform(0.1, 0.4, (*paths, rows)), -1)
    return kind(ts, values, inputs={"u": RNG.normal(0, 0.1, rows)})


def assert_same(found, wanted):
    assert jax.tree.structure(found) == jax.tree.structure(wanted)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        assert a.shape == b.shape and a.dtype == b.dtype
        np.testing.assert_allclose(np.asarray(a, float), np.asarray(b, float), 1e-9, 1e-11)


def parts(post):
    return post._rows, post._total, post.guarded, post._state and post._state.arrays


@pytest.mark.quick
def test_new_lengths_and_batch_sizes_share_their_code():
    model, traces = counting()
    for rows, paths in ((10, 9), (11, 33)):
        cx.filter(model, series(rows, (paths,)), cx.Tracking(1))
    traces.clear()
    for rows, paths in ((1, 34), (57, 37), (128, 40)):
        post = cx.filter(model, series(rows, (paths,)), cx.Tracking(1))
        assert post.mean.shape == (paths, rows, 1) and isinstance(post.mean, jax.Array)
    assert not traces


@pytest.mark.parametrize(
    ("task", "kind", "paths", "options"),
    [
        (cx.filter, cx.Samples, (9,), {"save": 4}),
        (cx.filter, cx.Totals, (), {"save": "final"}),
        (cx.smooth, cx.Increments, (9,), {"backend": "xla"}),
    ],
)
def test_a_padded_call_gives_the_same_results(task, kind, paths, options):
    def jump(t, x, args):
        return 0.9 * x + args["u"]

    options = options | {"method": cx.Tracking(1), "throw": False}
    (model, _), data = counting(jump), series(11, paths, kind)
    wanted = task(counting(jump)[0], data, **options)
    task(model, series(3, paths and (2,), kind), **options)
    assert_same(parts(task(model, data, **options)), parts(wanted))


def test_a_stream_in_pieces_of_any_length():
    (model, _), data, start, means = counting(), series(30, (9,)), None, []
    for part in (slice(3), slice(3, 20), slice(20, 30)):
        piece = cx.Samples(data.ts[:, part], data.ys[:, part], inputs={"u": data.inputs["u"][part]})
        post = cx.filter(model, piece, cx.Tracking(1), start=start)
        start, means = post.state, [*means, post.mean]
    whole = cx.filter(model, data, cx.Tracking(1))
    assert_same(
        (jnp.concatenate(means, 1), post.log_likelihood), (whole.mean, whole.log_likelihood)
    )


def test_old_models_are_freed_and_an_unloaded_kernel_runs_again(monkeypatch):
    def model(rate):
        return cx.Model(
            lambda t, x, a: -x * rate, lambda t, x, a: jnp.eye(1), lambda t, x, a: x, 1, [0]
        )

    data, kept = cx.Samples([0.0, 1.0], [0.1, 0.2]), model(0.5)
    run = jax.jit(lambda: cx.log_likelihood(kept, data, substeps=1))
    wanted, programs, make = run(), weakref.WeakSet(), Program.__init__
    monkeypatch.setattr(Program, "__init__", lambda self, *a: programs.add(self) or make(self, *a))
    for rate in range(KEPT + 2):
        cx.log_likelihood(model(rate / 40), data, substeps=1)
    gc.collect()
    assert len(programs) == KEPT
    assert cpu._loaded.cache_info().currsize <= KEPT
    misses = cpu._loaded.cache_info().misses
    assert run() == wanted and cpu._loaded.cache_info().misses == misses + 1
