"""The generated equations against the paper's own."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
import supplement
from example_models import paper

import cumulax as cx

TS = np.linspace(0, 4, 401)
DY = 0.006 + 0.02 * np.random.default_rng(0).standard_normal(400)


@pytest.fixture(scope="module")
def oracle():
    return np.asarray(supplement.means(paper(), TS, DY))


@pytest.mark.parametrize(("rtol", "allowed"), [(1e-10, 1e-8), (None, 5e-3)])
def test_small_noise_equals_the_supplement(oracle, rtol, allowed):
    post = cx.filter(paper(), cx.Increments(TS, DY), cx.SmallNoise(3), rtol=rtol)
    orders = np.cumsum(post.terms[1:, :, 0], axis=1).T
    assert np.abs(orders - oracle).max() < allowed
    assert np.abs(post.mean[1:, 0] - oracle[2]).max() < allowed
    assert np.abs(oracle[2] - oracle[1]).max() > 0.02


def test_a_lower_order_is_the_start_of_the_series(oracle):
    post = cx.filter(paper(), cx.Increments(TS, DY), cx.SmallNoise(2), cumulants=1, rtol=1e-10)
    assert np.abs(post.mean[1:, 0] - oracle[1]).max() < 1e-8


def test_second_order_integrals_of_the_fields_give_the_second_term(oracle):
    model, ts, end = paper(), TS[:101], TS[100]
    fields = cx.gaussian_fields(model, cx.Increments(ts, DY[:100]))
    s, delta = (ts[1:] + ts[:-1]) / 2, 1e-5
    pair = s[:, None] + np.array([[0, delta]])
    mu, Gamma = fields.mu(pair, end), fields.Gamma(s[:, None], pair, end)
    # The noiseless path, from the first order's mean.
    rows = ts[1:].reshape(-1, 2)
    path = np.r_[1.0, oracle[0, :100] - 0.5 * fields.mu(rows, rows)[..., 0].ravel()]
    x = (path[1:] + path[:-1]) / 2
    M = mu[:, 0, 0] ** 2 + Gamma[:, 0, 0, 0]
    N = (mu[:, 0, 0] * np.diff(mu[..., 1])[:, 0] + np.diff(Gamma[..., 0, 1])[:, 0]) / delta
    integrand = fields.Phi(s, end)[:, 0, 0] * ((0.4 / x**3 - 1) * M / 2 + 1.5 * np.sqrt(x) * N)
    assert 0.25 * 0.01 * integrand.sum() == pytest.approx(oracle[1, 99] - oracle[0, 99], rel=2e-3)


@pytest.mark.parametrize("d", [1, 2, 3, 10])
def test_no_more_unknowns_than_the_paper(d):
    counts = [
        d + d**2,
        2 * d + 2 * d**2 + d**3,
        1 + 4 * d + 4 * d**2 + 3 * d**3 + d**4,
        2 + 7 * d + 8 * d**2 + 7 * d**3 + 5 * d**4 + 2 * d**5,
    ]
    for order, count in enumerate(counts, 1):
        assert cx.equations(cx.SmallNoise(order)).size(d) <= count


def test_first_order_equations_are_kalman_and_bucy():
    shown = cx.equations(cx.Balanced(1), d=3)
    assert "d κ0[ξξ]/dt = b b + 2 α' κ0[ξ|ξ] - g' g' κ0[ξ|ξ] κ0[ξ|ξ]" in str(shown)
    assert "12 scalar unknowns" in str(shown)
    assert shown.latex().count("&=") == 3


def test_reference_means(shared):
    given = np.load(shared / "reference" / "ait_sahalia.npz")
    post = cx.filter(paper(), cx.Increments(given["ts"], given["dY"][:8]), cx.SmallNoise(3))
    orders = np.moveaxis(np.cumsum(post.terms[..., 0], axis=-1), -1, 0)
    assert np.abs(orders - given["small_noise_mean"]).max() < 5e-3


def _coupled_drift(t, x, args):
    a, b = x
    return jnp.array([b - 0.3 * a + 0.4 * jnp.sin(a * b), -jnp.sin(a) - b / 2 + 0.2 * jnp.cos(t)])


def _coupled_diffusion(t, x, args):
    a, b = x
    first = [0.8 + 0.3 * jnp.sin(b), 0.2 * jnp.cos(a), 0.1]
    return jnp.array([first, [0.3 * jnp.sin(a), 0.7 + 0.2 * jnp.cos(a + b), 0.25 * jnp.sin(b)]])


def _coupled_observation(t, x, args):
    a, b = x
    return jnp.array([jnp.sin(a) + 0.3 * b**2, jnp.exp(-b / 2) + 0.4 * a * b])


def coupled_error(run, order):
    functions = _coupled_drift, _coupled_diffusion, _coupled_observation
    model = cx.Model(*functions, run["noise"], [0.6, -0.3], run["x0_cov"], 0.0, run["eps"])
    data = (cx.Samples if run["kind"] == "samples" else cx.Increments)(run["ts"], run["values"])
    method = (cx.Balanced if run["expansion"] == "balanced" else cx.SmallNoise)(order)
    post = cx.filter(model, data, method, cumulants=3, save="final", rtol=1e-10, throw=False)
    found = {"mean": post.mean, "cov": post.cov, "log_likelihood": post.log_likelihood}
    if order > 1:
        found["cumulant3"] = post.cumulant(3)
    wanted = run["orders"][str(order)]
    return max(np.abs(np.squeeze(found[name]) - np.array(wanted[name])).max() for name in found)


@pytest.mark.parametrize(
    ("kind", "expansion"), [("samples", "small-noise"), ("increments", "balanced")]
)
def test_reference_series_in_two_dimensions(shared, kind, expansion):
    runs = json.loads((shared / "reference" / "coupled.json").read_text())["runs"]
    chosen = [run for run in runs if (run["kind"], run["expansion"]) == (kind, expansion)]
    assert max(coupled_error(run, 3) for run in chosen) < 1e-8
