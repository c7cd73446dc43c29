"""The likelihood inside JAX's transformations, on devices, and with Diffrax's solvers."""

import types

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from example_models import lorenz, wavy

import cumulax as cx
from cumulax._common import machine as _machine
from cumulax._runtime import memory, watch

TS = 0.3 * np.arange(1, 7)
YS = np.sin(TS)[None, :, None] + 0.2 * np.random.default_rng(0).normal(size=(6, 6, 1))
ONE, BATCH = cx.Samples(TS, YS[0]), cx.Samples(TS, YS)
_OTHERS = lambda t, x, a: jnp.eye(1), lambda t, x, a: x, 0.3, [0.0], [[1.0]], 0.0
_IN_ARGS = lambda t, x, rate: -rate * x  # noqa: E731


def in_closure(rate, backend="auto"):
    return cx.log_likelihood(cx.Model(lambda t, x, a: -rate * x, *_OTHERS), ONE, backend=backend)


def in_args(rate):
    return cx.log_likelihood(cx.Model(_IN_ARGS, *_OTHERS, args=rate), ONE)


def exact(rate):
    """The Kalman filter of the same model."""
    mean, variance, total, decay = 0.0, 1.0, 0.0, jnp.exp(-0.3 * rate)
    for y in YS[0, :, 0]:
        mean, variance = decay * mean, decay**2 * variance + (1 - decay**2) / (2 * rate)
        spread = variance + 0.09
        total += jax.scipy.stats.norm.logpdf(y, mean, spread**0.5)
        mean, variance = mean + variance / spread * (y - mean), variance * 0.09 / spread
    return total


FACTORS = np.array([1.0, 1.5])
TRANSFORMS = {
    "jit": jax.jit,
    "grad": jax.grad,
    "jvp": lambda f: lambda x: jax.jvp(f, (x,), (jnp.ones_like(x),))[1],
    "vmap": lambda f: lambda x: jax.vmap(f)(x * FACTORS).sum(),
    "scan": lambda f: lambda x: jax.lax.scan(lambda s, y: (s + f(y), None), 0.0, x * FACTORS)[0],
}


@pytest.mark.parametrize("total", [in_closure, in_args])
@pytest.mark.parametrize("outer", [None, *TRANSFORMS])
def test_every_nesting(outer, total):
    for inner in TRANSFORMS.values():
        found, wanted = (TRANSFORMS.get(outer, lambda f: f)(inner(f))(0.5) for f in (total, exact))
        assert found == pytest.approx(float(wanted), rel=1e-4, abs=1e-4)


def test_an_eager_gradient_of_a_closure_on_xla():
    assert jax.grad(in_closure)(0.5, "xla") == pytest.approx(float(jax.grad(exact)(0.5)), abs=1e-4)


@pytest.mark.parametrize("backend", ["kernel", "xla"])
def test_values_that_are_already_placed(backend):
    def mean(values, **options):
        data = cx.Samples(TS, values)
        return cx.filter(wavy(), data, cx.Tracking(1), cumulants=1, backend=backend, **options).mean

    mesh, wanted = jax.make_mesh((2,), ("batch",)), np.asarray(mean(YS))
    spread = jax.device_put(YS, jax.NamedSharding(mesh, jax.P("batch")))
    np.testing.assert_allclose(mean(spread), wanted, rtol=1e-12)
    np.testing.assert_allclose(jax.jit(mean)(spread), wanted, rtol=1e-12)
    with jax.set_mesh(mesh):
        np.testing.assert_allclose(mean(spread), wanted, rtol=1e-12)
    alone = jax.device_put(YS, jax.devices()[1])
    np.testing.assert_allclose(mean(alone, devices=jax.devices()), wanted, rtol=1e-12)


def test_progress_on_devices(monkeypatch):
    seen = []
    monkeypatch.setattr(memory.Sizes, "chunks", lambda self: memory.Chunks(2, 2))
    done = property(lambda _: 0, lambda _, count: seen.append(count))
    monkeypatch.setattr(watch.Watch, "done", done, raising=False)
    data, method = cx.Samples(TS, YS[:5]), cx.Balanced(1)
    options = {"devices": jax.devices(), "progress": True, "backend": "xla"}
    found = cx.filter(wavy(), data, method, cumulants=1, **options).mean
    assert seen == [0, 4, 5]
    monkeypatch.undo()
    np.testing.assert_allclose(found, cx.filter(wavy(), data, method, cumulants=1).mean, 1e-10)


def test_the_smoother_takes_chunks_that_fit(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda platform: 12 * 10**9)
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda cpu, default: default())

    def smoothed(values):
        data = cx.Samples(0.1 * np.arange(1, 1001), values)
        return cx.smooth(lorenz(), data, throw=False, backend="xla").mean

    shape = jax.ShapeDtypeStruct((10_000, 1000, 1), float)
    used = jax.jit(smoothed).lower(shape).compile().memory_analysis()
    assert used.temp_size_in_bytes + used.output_size_in_bytes < 8 * 10**9


def test_only_an_even_batch_on_accelerators_is_divided(monkeypatch):
    def devices(platform, *hosts):
        return [types.SimpleNamespace(platform=platform, process_index=host) for host in hosts]

    monkeypatch.setattr(memory, "available", lambda platform: 10**6)
    sizes = memory.Sizes(8, 0, 1500, False)
    sizes.refuse_unless_fits(1000, 1, devices("gpu", 0, 0), "gpu")
    for paths, where in ((1000, ("cpu", 0, 0)), (1001, ("gpu", 0, 0)), (1000, ("gpu", 0, 1))):
        with pytest.raises(MemoryError):
            sizes.refuse_unless_fits(paths, 1, devices(*where), where[0])


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/outer/inner",
            {
                "outer/memory.max": "5000000",
                "outer/inner/memory.max": "max",
                "outer/cpu.max": "50000 100000",
                "outer/inner/cpu.max": "max 100000",
            },
        ),
        (
            "5:memory:/docker/abc\n4:cpu,cpuacct:/docker/abc",
            {
                "memory/memory.limit_in_bytes": "5000000",
                "cpu,cpuacct/docker/cpu.cfs_quota_us": "100000",
                "cpu,cpuacct/docker/cpu.cfs_period_us": "100000",
                "cpu,cpuacct/cpu.cfs_quota_us": "-1",
            },
        ),
    ],
)
def test_the_limits_of_a_container(membership, files, tmp_path, monkeypatch):
    for name, text in {**files, "membership": membership}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(_machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(_machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(_machine, "_quotas", _machine._quotas.__wrapped__)
    assert (_machine.memory(), _machine.cores()) == (5_000_000, 1)


@pytest.mark.parametrize(("backend", "rate"), [("kernel", 1.5e6), ("xla", 3e4)])
def test_a_crawl_is_announced_and_goes_on(backend, rate, monkeypatch):
    monkeypatch.setattr(watch, "PATIENCE", 0.0)
    monkeypatch.setattr(watch, "_TICK", 0.001)
    monkeypatch.setattr("cumulax._runtime.backend.Load.seconds", lambda self: 0.0)
    with pytest.warns(RuntimeWarning, match="steps have become tiny"):
        model = cx.Model(_IN_ARGS, *_OTHERS, args=rate)
        post = cx.filter(model, cx.Samples(TS * 4, YS[0]), backend=backend)
    assert post.cov[-1, 0, 0] == pytest.approx(0.5 / rate, rel=1e-3)


@pytest.mark.parametrize(
    "solver",
    [diffrax.HalfSolver(diffrax.Heun()), diffrax.Euler(), diffrax.ReversibleHeun()],
    ids=str,
)
def test_solvers_that_work(solver):
    found = cx.log_likelihood(cx.Model(_IN_ARGS, *_OTHERS, args=0.5), ONE, solver=solver)
    assert found == pytest.approx(float(exact(0.5)), abs=1e-3)


@pytest.mark.parametrize("name", ["KenCarp4", "SemiImplicitEuler", "LeapfrogMidpoint", "ShARK"])
def test_solvers_that_are_refused(name):
    for solver in (getattr(diffrax, name)(), diffrax.HalfSolver(getattr(diffrax, name)())):
        with pytest.raises(ValueError, match=f"{name}.*Tsit5"):
            cx.filter(wavy(), ONE, solver=solver)


_ROOT = lambda t, x, r: -r * jnp.sqrt(x), lambda t, x, r: jnp.full((1, 1), 0.05), lambda t, x, r: x


def test_an_implicit_solver_fails_softly():
    falling = (1 - 0.25 * TS) ** 2

    def model(p):
        return cx.Model(*_ROOT, 0.05, [1.0], t0=0.0, args=p["rate"])

    options = {"method": cx.Tracking(1), "solver": diffrax.Kvaerno5()}
    total = jax.jit(
        jax.value_and_grad(
            lambda p, data: cx.log_likelihood(model(p), data, throw=False, **options)
        )
    )
    data = cx.Samples(TS, falling)
    assert np.isfinite(total({"rate": 0.5}, data)[1]["rate"])
    assert np.isnan(total({"rate": 9.0}, data)[0])
    ys = np.stack([falling, np.where(TS > 1, -5.0, falling)])[..., None]
    post = cx.smooth(model({"rate": 0.5}), cx.Samples(TS, ys), throw=False, **options)
    assert post.result.ok.tolist() == [True, False]
    np.testing.assert_allclose(post.mean[0, :, 0], falling, atol=0.01)
