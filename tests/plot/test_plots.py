import jax.numpy as jnp
import matplotlib.dates
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import cumulax as cx

pytestmark = pytest.mark.quick

MODEL = cx.Model(
    lambda t, x, args: -x,
    lambda t, x, args: jnp.ones((1, 1)),
    lambda t, x, args: x,
    noise=0.3,
    x0=[0.0],
)
VALUES = np.random.default_rng(0).standard_normal((2, 30, 1)) / 2
VALUES[:, 5] = np.nan
DATA = cx.Samples(np.arange(30.0), VALUES)


@pytest.fixture(scope="module")
def post():
    return cx.filter(MODEL, DATA, cx.Balanced(2), cumulants="all")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_bands_hold_their_probability_round_the_mean(post):
    ax = cx.plot.bands(post, DATA, path=1, levels=[0.9])
    data, mean = (line.get_ydata() for line in ax.lines)
    np.testing.assert_array_equal(data, VALUES[1, :, 0])
    np.testing.assert_array_equal(mean, post.mean[1, :, 0])
    outline = ax.collections[0].get_paths()[0].vertices
    ends = np.unique(outline[outline[:, 0] == 7, 1])
    np.testing.assert_allclose(ends, stats.norm(mean[7], post.cov[1, 7, 0, 0] ** 0.5).interval(0.9))


def test_names_are_plain_text_and_times_may_be_dates(post):
    dates = pd.date_range("2020-03-01", periods=30, tz="Europe/Paris")
    ax = cx.plot.bands(post, path=0, names=[r"$ per \oops $"], times=dates, time_name="day")
    ax.figure.canvas.draw()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("day", r"\$ per \oops \$")
    assert "Mar" in [label.get_text() for label in ax.get_xticklabels()]


def test_density_beside_a_reference(post):
    _, given = pyplot.subplots()
    ax = cx.plot.density(post, 7, post, path=1, ax=given)
    assert ax is given and ax.get_title() == "time 7"
    for line in ax.lines[1:]:
        exact = stats.norm(post.mean[1, 7, 0], post.cov[1, 7, 0, 0] ** 0.5)
        np.testing.assert_allclose(line.get_ydata(), exact.pdf(line.get_xdata()))
    assert [text.get_text() for text in ax.get_legend().texts] == ["posterior", "reference"]


def test_the_density_over_time_is_each_times_own_over_its_peak(post):
    dates = pd.date_range("2020-03-01", periods=30)
    ax = cx.plot.density_over_time(post, DATA, path=1, times=dates)
    (mesh,) = ax.collections
    borders, edges = mesh.get_coordinates()[0, :, 0], mesh.get_coordinates()[:, 0, 1]
    np.testing.assert_allclose(borders[1:-1], matplotlib.dates.date2num(dates[1:]) - 0.5)
    exact = stats.norm(post.mean[1, 1:, 0], post.cov[1, 1:, 0, 0] ** 0.5)
    masses = np.diff(exact.cdf(edges[:, None]), axis=0)
    assert masses.sum(0).min() > 0.99
    np.testing.assert_allclose(mesh.get_array()[:, 1:], masses / masses.max(0), atol=1e-9)
    # The start is known exactly, and fills one cell.
    assert np.flatnonzero(mesh.get_array()[:, 0]).tolist() == [np.searchsorted(edges, 0.0) - 1]
    with pytest.raises(ValueError, match="low below high"):
        cx.plot.density_over_time(post, path=1, limits=(1, 0))


def test_terms_sum_to_the_mean(post):
    lines = cx.plot.terms(post, path=0).lines[1:]
    assert [line.get_label() for line in lines] == ["order 1", "order 2"]
    np.testing.assert_allclose(sum(line.get_ydata() for line in lines), post.mean[0, :, 0])


def test_residual_checks_skip_missing_values(post):
    axes = cx.plot.residual_checks(post, path=0, names="flow")
    errors = np.asarray(post.residuals[0, :, 0])
    centred = errors - np.nanmean(errors)
    first = np.nansum(centred[1:] * centred[:-1]) / np.nansum(centred**2)
    assert axes[1].patches[0].get_height() == pytest.approx(first)
    np.testing.assert_array_equal(axes[2].lines[0].get_ydata(), np.sort(errors)[:-1])
    assert all("flow" in ax.get_ylabel() and ax.get_xlabel() for ax in axes)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"path": None}, "Give `path`"),
        ({"state": "level"}, "`state` must be"),
        ({"names": ["a", "b"]}, "one for each state"),
        ({"times": [0, 1]}, "one for each row"),
        ({"levels": [90]}, "between 0 and 1"),
    ],
)
def test_bad_settings(post, settings, message):
    with pytest.raises(ValueError, match=message):
        cx.plot.bands(post, **{"path": 0, **settings})


def test_only_a_result_is_drawn(post):
    with pytest.raises(ValueError, match="is a Samples. Give a result"):
        cx.plot.bands(DATA)
