"""A method and a noise law from outside get everything that the built-in ones have."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from laplace import Laplace
from scipy import stats
from unscented import Unscented, UnscentedFilter

import cumulax as cx
from cumulax.__main__ import main
from cumulax._methods import registry
from cumulax._methods.checked import Checked

pytestmark = pytest.mark.quick

TS = 0.25 * np.arange(9)
YS = np.cos(TS**2)[None, :, None] * np.array([1.0, -0.5])[:, None, None]
YS[1, 3] = np.nan


def oscillator(rate=0.4, noise=0.3):
    return cx.Model(
        lambda t, x, args: jnp.stack([x[1], (t > 0.6) - x[0] - rate * x[1]]),
        lambda t, x, args: jnp.array([[0.0], [0.5]]),
        lambda t, x, args: x[:1],
        noise,
        [1.0, 0.0],
        0.2 * np.eye(2),
        jump=lambda t, x, args: 0.9 * x,
    )


@pytest.mark.parametrize("data", [cx.Samples(TS, YS), cx.Totals(TS, YS[:, 1:] / 4)], ids=type)
def test_on_a_linear_model_it_is_the_kalman_filter(data):
    post, exact = (cx.filter(oscillator(), data, m) for m in (Unscented(), cx.Tracking(1)))
    for name in ("mean", "cov", "log_likelihood", "residuals"):
        np.testing.assert_allclose(getattr(post, name), getattr(exact, name), atol=2e-4)
    ahead, wanted = (cx.forecast(oscillator(), each, rows=2) for each in (post, exact))
    np.testing.assert_allclose(ahead.observation_cov, wanted.observation_cov, atol=2e-4)


def test_it_resumes_from_a_file_and_has_a_gradient(tmp_path):
    first = cx.filter(oscillator(), cx.Samples(TS[:4], YS[:, :4]), Unscented())
    cx.save_state(tmp_path / "state.npz", first.state)
    start = cx.load_state(tmp_path / "state.npz")
    rest = cx.filter(oscillator(), cx.Samples(TS[4:], YS[:, 4:]), Unscented(), start=start)

    def both(method):
        data = cx.Samples(TS, YS)
        return jax.value_and_grad(lambda r: cx.log_likelihood(oscillator(r), data, method))(0.4)

    value, slope = map(float, both(Unscented()))
    assert rest.log_likelihood.sum() == pytest.approx(value, rel=1e-10)
    assert both(cx.Tracking(1))[1] == pytest.approx(slope, rel=1e-3)


class SelfChecking(Unscented):
    def prepare(self, problem, now, request):
        return Checked(UnscentedFilter(20), UnscentedFilter(1))


def test_the_one_wrapper_gives_it_an_error_estimate():
    data = cx.Samples(TS, YS[0])
    post, coarse = (cx.filter(oscillator(), data, m) for m in (SelfChecking(), Unscented(1)))
    np.testing.assert_allclose(post.error_estimate, abs(post.mean - coarse.mean), atol=1e-12)
    assert post.error_estimate.max() > 1e-3


def test_what_it_cannot_do_is_refused_by_name():
    with pytest.raises(ValueError, match="`Unscented` does not support noise laws"):
        cx.filter(oscillator(noise=Laplace(0.3)), cx.Samples(TS, YS), Unscented())
    with pytest.raises(ValueError, match="Unscented has no smoother"):
        cx.smooth(oscillator(), cx.Samples(TS, YS), Unscented())


def test_once_registered_a_config_can_name_it(tmp_path, monkeypatch):
    monkeypatch.setitem(registry.METHODS, "unscented", Unscented)
    monkeypatch.chdir(tmp_path)
    equations = 'states=["x"]\ndrift=[0]\ndiffusion=[[1]]\nobservation=["x"]\nnoise=1\nx0=[0]\nt0=0'
    tables = '[data]\nkind="samples"\ntime="t"\n[method]\nname="unscented"\nsubsteps=2'
    (tmp_path / "model.toml").write_text(f"[model]\n{equations}\n{tables}\n")
    (tmp_path / "rows.csv").write_text("t,y\n1,3\n")
    assert main(["filter", "model.toml", "rows.csv", "--out", "out.csv", "--no-cache"]) == 0
    assert np.loadtxt("out.csv", delimiter=",", skiprows=1) == pytest.approx([1, 1.5, 0.5**0.5])


@pytest.mark.parametrize("side", [0, -1])
def test_a_new_law_gives_the_exact_update(side):
    functions = lambda t, x, a: 0 * x, lambda t, x, a: jnp.zeros((1, 1)), lambda t, x, a: x
    model = cx.Model(*functions, Laplace(0.8), [0.0], [[1.0]])
    post = cx.filter(model, cx.Samples([0.0], [1.3], censored=[side]), cx.Tracking(2))
    x = np.linspace(-9, 9, 200_001)
    law, prior = stats.laplace(x, 0.8), stats.norm.pdf(x) * (x[1] - x[0])
    mass = prior * (law.cdf(1.3) if side else law.pdf(1.3))
    assert post.mean[0, 0] == pytest.approx(mass @ x / mass.sum(), abs=3e-3)
    assert post.log_likelihood == pytest.approx(np.log(mass.sum()), abs=3e-3)
    ys = cx.simulate(model, [0.0], key=jax.random.key(0), paths=20_000, kind="samples")[1].ys
    assert ys.var() == pytest.approx(1 + 2 * 0.8**2, rel=0.04)
