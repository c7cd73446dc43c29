import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from linear_oracle import OU, SPRING, Linear, ait_sahalia, distance, uneven

import cumulax as cx
from cumulax._math.draws import Stream

pytestmark = pytest.mark.quick

MANY = cx.Particles(50_000, key=jax.random.key(0))
FEW = cx.Particles(200, key=jax.random.key(0))


@pytest.mark.parametrize("prior", [SPRING.x0_cov, np.outer([0.2, 0.3], [0.2, 0.3])])
def test_samples_equal_kalman(prior):
    system = dataclasses.replace(SPRING, x0_cov=prior)
    ts, ys = uneven(system, 10)
    ts[7] = ts[6]
    post = cx.filter(system.model(), cx.Samples(ts, ys), MANY)
    means, covs, total = system.kalman(ts, ys)
    assert max(distance(post, means, covs)) < 0.04
    assert abs(post.log_likelihood - total) < 0.04


def test_increments_equal_kalman_bucy():
    ts, ys = uneven(OU, 10)
    post = cx.filter(OU.model(), cx.Increments(ts, ys[1:] / 3), MANY)
    means, covs, total = OU.kalman_bucy(ts, ys[1:] / 3)
    assert max(distance(post, means, covs)) < 0.04
    assert abs(post.log_likelihood - total) < 0.04


def test_a_stiff_model_over_a_long_gap():
    model = Linear(-50, 1, 1, 0.1, 1, 0).model()
    method = cx.Particles(2000, key=jax.random.key(1))
    post = cx.filter(model, cx.Samples([20.0], [np.nan]), method)
    assert abs(post.mean.item()) < 0.01
    assert post.cov.item() == pytest.approx(0.01, rel=0.1)
    assert post.log_likelihood == 0


def test_a_nonlinear_model_equals_the_grid():
    model = ait_sahalia()
    data = cx.Samples([0, 0.5, 2, 2.2], [0.6, 0.4, 0.5, 0.7])
    post = cx.filter(model, data, MANY, cumulants="all")
    exact = cx.filter(model, data, cx.Grid((0.1, 60), 101), cumulants="all")
    np.testing.assert_allclose(post.mean, exact.mean, atol=0.01)
    assert abs(post.log_likelihood - exact.log_likelihood) < 0.01
    found, wanted = (p.distribution(-1).quantile([0.05, 0.5, 0.95]) for p in (post, exact))
    np.testing.assert_allclose(found, wanted, rtol=0.015)


def test_the_likelihood_is_unbiased_and_paths_have_their_own_draws():
    ts, ys = uneven(OU, 10)
    post = cx.filter(OU.model(), cx.Samples(ts, np.stack([ys] * 500)), FEW)
    ratios = np.exp(post.log_likelihood - OU.kalman(ts, ys)[2])
    assert np.unique(ratios).size == 500
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(500)


def test_padding_and_a_stored_state_change_nothing(tmp_path):
    ts, ys = uneven(OU, 10)
    first, second = cx.Samples(ts[:5], ys[:5]), cx.Samples(ts[5:], ys[5:])
    start = cx.filter(OU.model(), first, FEW)
    cx.save_state(tmp_path / "state.npz", start.state)
    rest = cx.filter(OU.model(), second, FEW, start=cx.load_state(tmp_path / "state.npz"))
    both = cx.filter(OU.model(), cx.stack([cx.Samples(ts, ys), first]), FEW)
    np.testing.assert_allclose(both.mean[0, 5:], rest.mean, rtol=1e-10)
    assert both.log_likelihood[0] == pytest.approx(rest.log_likelihood.item(), rel=1e-10)
    assert (both.mean[1, 4:] == both.mean[1, 4:5]).all()


def test_particles_that_leave_the_models_range_are_an_error():
    model = cx.Model(
        lambda t, x, args: -jnp.ones(1),
        lambda t, x, args: jnp.sqrt(x)[:, None],
        lambda t, x, args: x,
        noise=0.1,
        x0=[0.1],
    )
    with pytest.raises(cx.FilterError, match="t = 1.*clip the argument"):
        cx.filter(model, cx.Samples([0, 1], [0.1, 0.1]), FEW)


@pytest.mark.parametrize("run", [cx.filter, cx.log_likelihood])
def test_a_collapse_is_told(run):
    ys = np.zeros((3, 10, 1))
    with warnings.catch_warnings(action="error"):
        run(OU.model(), cx.Samples(np.arange(10) / 10, ys), FEW)
    ys[1, 4] = 30.0
    with pytest.warns(cx.AccuracyWarning, match=r"collapsed on 1 of 3 paths \(the first is 1\)"):
        run(OU.model(), cx.Samples(np.arange(10) / 10, ys), FEW)


def test_the_hash_is_threefry():
    key = jax.random.key_data(jax.random.key(7))
    counts = jnp.stack([jnp.full(50, 3), jnp.arange(50)]).astype(jnp.uint32)
    assert (jnp.stack(Stream(key, jnp.uint32(3)).words((50,))) == threefry_2x32(key, counts)).all()


def test_the_shocks_are_standard_and_uncorrelated():
    stream = Stream(jnp.zeros(2, jnp.uint32), jnp.uint32(0))
    table = np.array(jax.jit(lambda stream: stream.shocks((10**6,)))(stream))
    np.testing.assert_allclose(table.mean(1), 0, atol=0.005)
    np.testing.assert_allclose(np.cov(table), np.eye(3), atol=0.005)
    assert np.mean(table[0] ** 4) == pytest.approx(3, abs=0.04)


def test_bad_settings():
    with pytest.raises(ValueError, match="jax.random.key"):
        cx.Particles(100, key=0)
    with pytest.raises(ValueError, match="count"):
        cx.Particles(0.5, key=jax.random.key(0))
    with pytest.raises(ValueError, match="Leave out `solver` and `rtol`"):
        cx.filter(OU.model(), cx.Samples([0], [0]), FEW, rtol=1e-6)
