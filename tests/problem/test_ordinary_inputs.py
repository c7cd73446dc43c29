"""Ordinary inputs that break filters, and what bad input is told."""

import dataclasses
import logging
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from linear_oracle import Linear, distance

import cumulax as cx

OU = Linear(-1, 1, 1, 0.1, 0.5, 1)
TS = 0.1 * np.arange(50)
YS = np.sin(TS)[:, None] + 0.1 * np.random.default_rng(0).standard_normal((50, 1))


def run(system=OU, ts=TS, ys=YS, **options):
    return cx.filter(system.model(t0=None), cx.Samples(ts, ys), **options)


def assert_kalman(system, ts, ys):
    post, (means, covs, total) = run(system, ts, ys), system.kalman(ts, ys)
    assert max(distance(post, means, covs)) < 1e-3
    assert post.log_likelihood == pytest.approx(total, abs=1e-3)
    return post


def test_a_sensor_that_is_always_missing():
    two = dataclasses.replace(OU, C=[[1], [1]], noise=[[0.1, 0], [0.08, 0.06]])
    both, one = run(two, ys=np.c_[YS, np.full(50, np.nan)]), run()
    np.testing.assert_allclose(both.mean, one.mean, rtol=1e-12)
    assert both.log_likelihood == pytest.approx(float(one.log_likelihood), rel=1e-12)


def test_missing_values_at_the_start_or_everywhere():
    @jax.jit
    @jax.grad
    def gradient(rate, ys):
        model = OU.model()
        functions = model.drift, model.diffusion, model.observation
        model = cx.Model(*functions, 0.1, 0.5, 1.0, args=model.args | {"A": rate * model.args["A"]})
        return cx.log_likelihood(model, cx.Samples(TS, ys))

    late, none = np.r_[np.full((3, 1), np.nan), YS[3:]], np.full((50, 1), np.nan)
    assert_kalman(OU, TS, late)
    assert assert_kalman(OU, TS, none).log_likelihood == 0
    up, down = (dataclasses.replace(OU, A=-rate).kalman(TS, late)[2] for rate in (1.001, 0.999))
    assert gradient(1.0, late) == pytest.approx((up - down) / 0.002, rel=1e-4)
    assert gradient(1.0, none) == 0


def test_float32_keeps_covariances_definite():
    moving = np.kron(np.eye(2), [[0, 1], [0, 0]]), np.kron(np.eye(2), [[0], [1]])
    system = Linear(*moving, np.eye(4)[::2], 1e-3 * np.eye(2), np.zeros(4), 1e6 * np.eye(4))
    ys = np.cumsum(np.random.default_rng(0).normal(size=(1000, 2)), axis=0)
    with jax.enable_x64(False):
        cov = np.asarray(run(system, 0.1 * np.arange(1000), ys).cov)
    assert cov.dtype == np.float32 and (cov == cov.swapaxes(1, 2)).all()
    assert np.linalg.eigvalsh(cov.astype(float)).min() >= 0


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_tiny_and_huge_values(unit):
    scaled = Linear(-1, unit, 1, 0.1 * unit, 0.5 * unit, unit**2)
    np.testing.assert_allclose(run(scaled, ys=unit * YS).mean / unit, run().mean, rtol=1e-10)


def test_precise_and_exact_sensors():
    assert_kalman(dataclasses.replace(OU, noise=1e-6), TS, YS)
    np.testing.assert_allclose(run(dataclasses.replace(OU, noise=0)).mean[:, 0], np.ravel(YS))


def test_repeated_times_are_separate_measurements():
    assert_kalman(OU, np.floor(TS), YS)
    with pytest.raises(ValueError, match="goes back at row 3"):
        cx.Samples([0, 1, 2, 1.5], np.zeros(4))


def test_clock_times():
    np.testing.assert_allclose(run(ts=1.7e9 + TS).mean, run().mean, atol=1e-5)
    with jax.enable_x64(False), pytest.warns(cx.AccuracyWarning, match="cannot resolve"):
        single = run(ts=1.7e9 + TS)
    np.testing.assert_allclose(single.mean, run().mean, atol=1e-5)
    assert (single.ts == 1.7e9 + TS).all()


@pytest.mark.parametrize("double", [False, True])
def test_a_model_and_data_made_before_the_precision_was_set(double):
    with jax.enable_x64(not double):
        model, data, clock = OU.model(t0=None), cx.Samples(TS, YS), cx.Samples(1.7e9 + TS, YS)
    with jax.enable_x64(double):
        post = cx.filter(model, data)
        with pytest.raises(ValueError, match="has changed since `data` was made"):
            cx.filter(model, clock)
    assert post.mean.dtype == (np.float64 if double else np.float32)
    np.testing.assert_allclose(post.mean, OU.kalman(TS, YS)[0], atol=2e-4)


_AFTER_FLOAT32 = """
import jax, jax.numpy as jnp, numpy as np, cumulax as cx
ts, ys, start = np.array([1 / 3]), np.array([1 / 7]), np.array([1 / 9])
still = lambda t, x, a: 0 * x, lambda t, x, a: jnp.zeros((1, 1)), lambda t, x, a: x
for double in (False, True):
    jax.config.update("jax_enable_x64", double)
    bell = cx.noise.StudentT(1.0, 1e12)
    for noise, method in (1.0, cx.Grid([(-9, 9)], 200)), (bell, cx.Tracking(3)):
        model = cx.Model(*still, noise, start, [[1.0]])
        print(float(cx.filter(model, cx.Samples(ts, ys), method, backend="xla").mean[0, 0]))
"""


def test_float64_after_float32_in_one_process():
    ran = subprocess.run([sys.executable, "-c", _AFTER_FLOAT32], capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    errors = np.abs(np.array(ran.stdout.split(), float) - (1 / 7 + 1 / 9) / 2)
    assert (errors < [1e-5, 1e-5, 1e-10, 1e-10]).all()


def test_integers_lists_and_columns():
    ts, ys = np.arange(50), np.arange(50) % 3
    expected = run(ts=ts.astype(float), ys=ys[:, None].astype(float)).mean
    for form in (np.array, list, pd.Series, jnp.array):
        assert (run(ts=form(ts), ys=form(ys)).mean == expected).all()


def test_shapes_never_broadcast():
    with pytest.raises(ValueError, match="50 times need 50 rows"):
        cx.Samples(TS, YS.T)
    with pytest.raises(ValueError, match="Increments.from_path"):
        cx.Increments(TS, YS)
    with pytest.raises(ValueError, match="returns 1 values, but the data have 2"):
        run(ys=np.c_[YS, YS])
    model = OU.model()
    flat = cx.Model(model.drift, lambda t, x, args: x, model.observation, 1, 0, args=model.args)
    with pytest.raises(ValueError, match=r"jnp.diag\(v\).*v\[:, None\]"):
        cx.filter(flat, cx.Samples(TS, YS))


def test_one_sample_at_the_start():
    post = run(ts=[3.0], ys=[2.0])
    assert post.mean[0, 0] == pytest.approx(0.5 + 1.5 / 1.01, rel=1e-14)
    assert post.cov[0, 0, 0] == pytest.approx(0.01 / 1.01, rel=1e-12)


def test_a_stiff_gap():
    ys = np.r_[YS[:49], [[np.nan]]]
    post = run(dataclasses.replace(OU, A=-50), np.r_[TS[:49], TS[48] + 100], ys)
    assert abs(post.mean[-1, 0]) < 1e-4 and post.cov[-1, 0, 0] == pytest.approx(0.01, rel=1e-3)


def test_new_floats_compile_nothing(caplog):
    def drift(t, x, args):
        return -args["rate"] * x

    def call(value):
        model = cx.Model(drift, *others, 0.1 * value, [value], eps=value, args={"rate": value})
        return float(cx.filter(model, cx.Samples(TS * value, YS)).log_likelihood)

    others = lambda t, x, args: jnp.eye(1), lambda t, x, args: x
    call(1.0)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        assert len({call(1.1 + 0.1 * k) for k in range(10)}) == 10
    assert "Compiling" not in caplog.text


def test_a_failed_path_leaves_the_others_alone():
    model = cx.Model(
        lambda t, x, args: x**2 - x, lambda t, x, args: jnp.sqrt(x)[:, None], lambda t, x, args: x,
        0.01, [0.5], eps=0.1,
    )  # fmt: skip
    ys = np.full((4, 6, 1), 0.5)
    ys[1, 2], ys[2, 3] = -1.0, 50.0
    data, method = cx.Samples(0.5 * np.arange(6), ys), cx.Tracking(1)
    with pytest.raises(cx.FilterError, match=r"path 1 at t = 1.5.*cx.Log\(\).*2 paths failed"):
        cx.filter(model, data, method)
    post = cx.filter(model, data, method, throw=False)
    assert post.result.ok.tolist() == [True, False, False, True]
    assert post.result.time[2] == 2.0 and np.isnan(post.log_likelihood[1:3]).all()
    assert np.isfinite(post.mean[2, :4]).all() and np.isnan(post.mean[2, 4:]).all()
    clean = cx.filter(model, cx.Samples(data.ts, np.full((4, 6, 1), 0.5)), method)
    assert (post.mean[::3] == clean.mean[::3]).all()
    with pytest.raises(Exception, match="path 1 at t = 1.5"):
        jax.jit(lambda data: cx.filter(model, data, method).mean)(data).block_until_ready()


def test_what_was_dropped_names_its_setting():
    post = run(cumulants=1, log_likelihood=False)
    np.testing.assert_allclose(post.mean, run().mean, rtol=1e-12)
    for name in ("cov", "residuals", "error_estimate"):
        with pytest.raises(ValueError, match="cumulants=2"):
            getattr(post, name)
    with pytest.raises(ValueError, match="log_likelihood=True"):
        _ = post.log_likelihood
    with pytest.raises(ValueError, match='cumulants="all"'):
        post.distribution(0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"save": "last"}, "`save` must be"),
        ({"cumulants": 0}, "at least 1"),
        ({"rtol": 1e-3, "substeps": 2}, "only one"),
        ({"solver": "heun"}, "Diffrax solver"),
        ({"method": cx.Tracking}, "a method such as"),
        ({"start": 3}, "post.state"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        run(**options)


def test_what_cannot_fit_is_refused():
    model = cx.Model(
        lambda t, x, args: jnp.sin(x), lambda t, x, args: jnp.eye(300), lambda t, x, args: x[:1],
        1.0, np.zeros(300),
    )  # fmt: skip
    with pytest.raises(MemoryError, match=r"GB.*Lower `order`"):
        cx.filter(model, cx.Samples(TS, YS), cx.Tracking(4))
    many = cx.Samples(np.arange(10**4), np.zeros((1000, 10**4, 1)))
    with pytest.raises(MemoryError, match=r"enough for \d+ paths"):
        cx.filter(model, many, cx.Balanced(1))


def wandering(start, noise):
    return cx.Model(
        lambda t, x, args: jnp.zeros(1),
        lambda t, x, args: jnp.full((1, 1), 0.3 * noise),
        lambda t, x, args: x,
        noise,
        [start],
        [[noise**2]],
    )


@pytest.mark.parametrize(("place", "noise"), [(5_412_345.0, 0.5), (-122.4194, 3 / 88_000)])
def test_a_place_that_float32_cannot_resolve_is_warned_of(place, noise):
    ts, moves = np.arange(50.0), noise * np.random.default_rng(0).normal(size=50)
    exact = cx.filter(wandering(place, noise), cx.Samples(ts, place + moves))
    with jax.enable_x64(False):
        for task in (cx.filter, cx.smooth, cx.log_likelihood):
            with pytest.warns(cx.AccuracyWarning, match="float32 has too few digits.*Subtract"):
                task(wandering(place, noise), cx.Samples(ts, place + moves))
        with warnings.catch_warnings(action="error"):
            shifted = cx.filter(wandering(0.0, noise), cx.Samples(ts, moves))
    np.testing.assert_allclose(shifted.mean, exact.mean - place, atol=1e-4 * noise)


def driven(force):
    return cx.Model(
        lambda t, x, args: force(args) - x,
        lambda t, x, args: 0.2 * jnp.eye(2),
        lambda t, x, args: x[:1],
        0.1,
        [0.0, 0.0],
    )


@pytest.mark.parametrize("hold", ["linear", "previous"])
def test_an_input_that_is_a_vector_equals_its_entries(hold, tmp_path):
    ts, u = np.arange(7.0), np.random.default_rng(0).normal(size=(3, 7, 2))
    key, results = jax.random.key(0), []

    def whole(args):
        assert args["u"].shape == (2,)
        return args["u"]

    for model, named in [
        (driven(whole), lambda u: {"u": u}),
        (driven(lambda a: jnp.stack([a["a"], a["b"]])), lambda u: {"a": u[..., 0], "b": u[..., 1]}),
    ]:
        options = {"key": key, "kind": "samples", "hold": hold}
        signal, data = cx.simulate(model, ts, paths=6, inputs=named(u), **options)
        series = [
            cx.Samples(ts[:rows], data.ys[k, :rows], inputs=named(u[k, :rows]), hold=hold)
            for k, rows in enumerate([4, 3])
        ]
        post = cx.filter(model, cx.stack(series))
        cx.save_state(tmp_path / "state.npz", post.state)
        rest = cx.Samples(ts[4:], data.ys[:2, 4:], inputs=named(u[0, 4:]), hold=hold)
        more = cx.filter(model, rest, start=cx.load_state(tmp_path / "state.npz"))
        ahead = cx.forecast(model, more, [7.0, 8.0, 9.0], named(u[0, :3]))
        results.append([signal, post.mean, more.mean, ahead.mean])
        if "u" in data.inputs:
            np.testing.assert_array_equal(data.inputs["u"], np.tile(u, (2, 1, 1)))
    for vector, entries in zip(*results, strict=True):
        np.testing.assert_allclose(vector, entries, atol=1e-12)
