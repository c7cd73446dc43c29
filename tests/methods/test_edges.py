"""Paths whose noise vanishes like a root, against the laws that are known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import cumulax as cx
from cumulax._common.errors import Remedy
from cumulax._methods.paths import edges, scheme
from cumulax._methods.paths.roots import Roots

KEY = jax.random.key(0)


def clipped(x):
    return jnp.sqrt(jnp.maximum(x, 0))


# Each way to write the root, each kind of coordinates and each precision, in pairs.
WRITINGS = pytest.mark.parametrize(
    ("root", "coordinates", "x64"),
    [(jnp.sqrt, None, True), (clipped, cx.Log(), True), (clipped, None, False)]
    + [(jnp.sqrt, cx.Log(), False)],
    ids=["plain", "clipped in logs", "clipped in float32", "logs in float32"],
)


def scalar(drift, diffusion, x0, noise=0.1, **settings):
    return cx.Model(
        lambda t, x, args: drift(x),
        lambda t, x, args: diffusion(x)[:, None],
        lambda t, x, args: x,
        noise,
        [x0],
        **settings,
    )


def epidemic(root, coordinates):
    def rates(x):
        return 3.83 * 0.482 * x[0] * x[1] / 763, 0.482 * x[1]

    def drift(t, x, args):
        infection, recovery = rates(x)
        return jnp.array([-infection, infection - recovery])

    def diffusion(t, x, args):
        infection, recovery = rates(x)
        return jnp.array([[-root(infection), 0], [root(infection), -root(recovery)]])

    noise, settings = cx.noise.Poisson(), {"t0": 0.0, "coordinates": coordinates}
    return cx.Model(drift, diffusion, lambda t, x, args: x[1:], noise, [762, 1], **settings)


def draw(model, ts, paths, **settings):
    signal, _ = cx.simulate(model, ts, key=KEY, paths=paths, kind="samples", **settings)
    return np.asarray(signal, float)


def assert_share(flags, exact, bias=0.01):
    assert abs(flags.mean() - exact) < bias + 3.5 * np.sqrt(exact * (1 - exact) / flags.size)


def assert_mean(draws, exact):
    assert abs(draws.mean() - exact) < 3.5 * draws.std() / np.sqrt(draws.size)


@WRITINGS
def test_a_reflected_process_is_noncentral_chi_square(root, coordinates, x64):
    with jax.enable_x64(x64):
        model = scalar(lambda x: 0.04 - x, lambda x: 0.5 * root(x), 0.04, coordinates=coordinates)
        x = draw(model, [0, 2], 10_000)[:, 1, 0]
    scale = 0.25 * -np.expm1(-2) / 4
    law = stats.ncx2(4 * 0.04 / 0.25, 0.04 * np.exp(-2) / scale, scale=scale)
    assert x.min() > 0
    assert_mean(x, law.mean())
    assert_mean(x**2, law.moment(2))
    for level in (0.3, 0.5, 0.9, 0.99):
        assert_share(x < law.ppf(level), level)


@pytest.mark.parametrize("power", [0.5, 0.7])
def test_a_martingale_is_absorbed_as_often_as_it_should_be(power):
    model = cx.Model(
        lambda t, x, args: 0 * x,
        lambda t, x, args: (x**args)[:, None],
        lambda t, x, args: x,
        0.1,
        [1.0],
        args=power,
    )
    x = draw(model, [0, 2, 4], 20_000)[..., 0]
    assert (x[x[:, 1] == 0, 2] == 0).all()
    assert_mean(x[:, 2], 1.0)
    for row, time in ((1, 2), (2, 4)):
        # The time of absorption is inverse gamma. For a square root this is Feller's exp(−2/t).
        exact = stats.gamma(0.5 / (1 - power)).sf(0.5 / (1 - power) ** 2 / time)
        assert_share(x[:, row] == 0, exact)


LOGIT = cx.Bijection(jax.scipy.special.logit, jax.nn.sigmoid)


@pytest.mark.parametrize(
    ("diffusion", "coordinates", "x64"),
    [
        (lambda x: jnp.sqrt(x * (1 - x)), None, False),
        (lambda x: clipped(x) * clipped(1 - x), LOGIT, True),
    ],
)
def test_an_allele_is_lost_or_fixed(diffusion, coordinates, x64):
    with jax.enable_x64(x64):
        model = scalar(lambda x: 0 * x, diffusion, 0.3, coordinates=coordinates)
        x = draw(model, [0, 1, 20], 4000)[..., 0]
    assert_mean(x[:, 1] * (1 - x[:, 1]), 0.21 / np.e)
    assert np.isin(x[:, 2], [0, 1]).all()
    assert_share(x[:, 2] == 1, 0.3, bias=0)


@pytest.mark.parametrize(("root", "coordinates"), [(jnp.sqrt, None), (clipped, cx.Log())])
def test_an_epidemic_dies_out_and_stays_so(root, coordinates):
    x = draw(epidemic(root, coordinates), [0, 1, 2], 1000)
    dead = x[:, 1, 1] == 0
    assert x.min() == 0
    np.testing.assert_allclose(x[dead, 2], x[dead, 1], rtol=1e-12)
    # While S is near 762, I is Feller's diffusion.
    birth, death = 3.83 * 0.482 * 762 / 763, 0.482
    for day in (1, 2):
        exact = np.exp(2 * (birth - death) / (birth + death) / np.expm1((death - birth) * day))
        assert_share(x[:, day, 1] == 0, exact)


@WRITINGS
def test_particles_follow_an_epidemic_that_may_have_died_out(root, coordinates, x64):
    with jax.enable_x64(x64):
        data = cx.Samples(np.arange(1.0, 8.0), [3] + [np.nan] * 6)
        method = cx.Particles(5000, key=KEY)
        post = cx.filter(epidemic(root, coordinates), data, method, cumulants="all")
        assert post.cov[-1, 1, 1] ** 0.5 == pytest.approx(69, rel=0.08)
        assert 0.04 < post.distribution(-1).expect(lambda x: x[1] == 0) < 0.08
        assert post.guarded == 0


def test_particles_equal_the_grid_on_a_square_root_in_logs(shared):
    with np.load(shared / "reference" / "hard.npz") as file:
        ts = file["square_root_ts"]
        names = "ab", "ys", "mean", "sd", "log_likelihood"
        (a, b), ys, mean, sd, total = (file[f"square_root_{name}"][-1] for name in names)
    settings = {"x0_cov": 0.04, "t0": 0.0, "coordinates": cx.Log()}
    model = scalar(lambda x: 0.5 * (1 - x), lambda x: a * jnp.sqrt(x), 1.0, b, **settings)
    post = cx.filter(model, cx.Samples(ts, ys), cx.Particles(100_000, key=KEY))
    assert np.abs((post.mean[:, 0] - mean) / sd).max() < 0.05
    np.testing.assert_allclose(np.sqrt(post.cov[:, 0, 0]), sd, rtol=0.05)
    assert abs(post.log_likelihood - total) < 0.15


@pytest.mark.parametrize("kind", ["totals", "increments"])
def test_the_integral_of_a_path_that_starts_on_the_edge(kind):
    model = scalar(lambda x: 0.04 - x, lambda x: 0.5 * jnp.sqrt(x), 0.0, noise=1e-3)
    _, data = cx.simulate(model, [0, 2], key=KEY, paths=4000, kind=kind)
    assert_mean(np.asarray(data.values), 0.04 * (2 + np.expm1(-2)))


def test_a_jump_in_logs_leaves_an_absorbed_path_at_zero():
    halved = {"jump": lambda t, x, args: x / 2, "coordinates": cx.Log()}
    model = scalar(lambda x: 0 * x, jnp.sqrt, 2.0, **halved)
    x = draw(model, [0, 2, 4], 4000)[:, -1, 0]
    post = cx.filter(model, cx.Samples([0, 2, 4], [np.nan] * 3), cx.Particles(4000, key=KEY))
    assert_mean(x, 0.5)
    # From 1, E exp(−λX) is exp(−λ / (1 + λ)) after a time of 2. Halved, X dies out with exp(−X/2).
    assert_share(x == 0, np.exp(-1 / 3))
    assert post.mean[-1, 0] == pytest.approx(0.5, abs=0.07)


def test_a_noise_that_does_not_vanish_crosses_the_edge_of_another():
    def diffusion(t, x, args):
        return jnp.diag(jnp.array([1.0, clipped(x[0])]))

    model = cx.Model(lambda t, x, args: 0 * x, diffusion, lambda t, x, args: x, 0.1, [0.0, 0.0])
    x = draw(model, [0, 1], 10_000)[:, 1]
    assert stats.kstest(x[:, 0], "norm").pvalue > 1e-3
    assert_mean(x[:, 1] ** 2, 2 / 3 / np.sqrt(2 * np.pi))


@pytest.mark.parametrize(
    ("diffusion", "coordinates"),
    [(lambda x: 0.2 * jnp.sqrt(x), None), (lambda x: jnp.sqrt(4 * x**2), cx.Log())],
)
def test_a_path_that_meets_no_edge_takes_the_ordinary_steps(diffusion, coordinates, monkeypatch):
    def paths():
        model = scalar(lambda x: 0 * x, diffusion, 1.0, coordinates=coordinates)
        return draw(model, [0, 1, 2], 200)

    with_edges = paths()
    monkeypatch.setattr(Roots, "count", 0)
    monkeypatch.setattr(edges, "advance", scheme.advance)
    np.testing.assert_allclose(with_edges, paths(), rtol=1e-12)


def test_only_roots_of_the_state_are_found():
    def function(x):
        hidden = jax.jit(lambda y: jnp.sqrt(2 * y))(x[0])
        return jnp.sqrt(jnp.array(3.0)) * hidden + x[1] ** 0.7 + x[1] ** 1.5 + x[0] ** 2

    roots, x = Roots(function, jnp.ones(2)), jnp.array([2.0, 5.0])
    np.testing.assert_allclose(roots.radicands(x), [4, 5])
    assert roots.value(x) == pytest.approx(function(x))


@pytest.mark.parametrize(
    "drift", [lambda x: x**3, lambda x: jnp.where(x < 0.05, jnp.nan, -x)], ids=["explodes", "NaN"]
)
def test_a_broken_model_with_an_edge_still_fails(drift):
    model = scalar(drift, clipped, 1.0)
    with pytest.raises(cx.FilterError, match="failed by time 3"):
        draw(model, [0, 3], 20)
    with pytest.raises(cx.FilterError, match="t = 3"):
        cx.filter(model, cx.Samples([0, 3], [1, np.nan]), cx.Particles(200, key=KEY))


FALLING = {"drift": lambda x: 0 * x - 1, "diffusion": jnp.sqrt, "x0": 0.1}
STIFF = {"drift": lambda x: -50 * x**3, "diffusion": lambda x: 0 * x + 1, "x0": 1.0}
CURES = {
    Remedy.CLIP_ARGUMENT: (FALLING, {"diffusion": clipped}),
    Remedy.SIGNED_STATE: (
        FALLING | {"diffusion": clipped, "coordinates": cx.Log()},
        {"coordinates": None},
    ),
    Remedy.POSITIVE_START: (
        FALLING | {"drift": lambda x: 0.1 - x, "x0_cov": 0.02},
        {"coordinates": cx.Log()},
    ),
    Remedy.MORE_SUBSTEPS: (STIFF | {"substeps": 3}, {"substeps": None}),
    Remedy.MORE_TIMES: (STIFF | {"drift": lambda x: -1.2e5 * x}, {"ts": [0, 0.5, 1]}),
}


@pytest.mark.parametrize("particles", [False, True])
@pytest.mark.parametrize("remedy", CURES, ids=lambda remedy: remedy.name)
def test_each_remedy_cures_a_failure_that_names_it(remedy, particles):
    def run(ts=(0, 1), substeps=None, **model):
        if particles:
            method = cx.Particles(20, key=KEY, substeps=substeps)
            # Particles take longer steps than `simulate`, and fewer of them in an interval.
            data = cx.Samples(0.4 * np.array(ts), np.full(len(ts), np.nan))
            return cx.filter(scalar(**model), data, method).mean
        paths = 1 if remedy is Remedy.MORE_TIMES else 20
        return draw(scalar(**model), list(ts), paths, substeps=substeps)

    failing, cure = CURES[remedy]
    with pytest.raises(cx.FilterError) as caught:
        run(**failing)
    assert remedy in caught.value.remedies
    assert ("cx.Log" in str(caught.value)) == (remedy is Remedy.POSITIVE_START)
    assert np.isfinite(run(**failing | cure)).all()
