"""Laws, totals, doses and limits in configs and files.

The models have no process noise, so SciPy gives each log-likelihood in closed form.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats
from test_command_line import EXAMPLES, run, written  # noqa: F401

import cumulax as cx

DOSES = """\
[model]
states = ["amount"]
drift = ["-0.2 * amount"]
diffusion = [[0]]
jump = ["amount + AMT"]
observation = ["amount / 10"]
noise = { law = "normal", sd = "0.1 + amount / 100" }
x0 = ["BASE"]

[data]
kind = "samples"
series = "ID"
time = "TIME"
observed = ["DV"]
inputs = ["AMT", "BASE"]
fill = { AMT = 0, BASE = "previous" }
"""
TRIAL = """\
ID,TIME,AMT,DV,BASE
1,0,50,.,2
1,1,.,4.4,.
1,12,.,<0.5,.
1,12,25,.,.
1,13.5,.,2.0,.
2,2,.,<0.25,1
2,3,80,.,.
2,4,40,>6,.
"""
COUNTS = """\
[model]
states = ["x"]
drift = ["-0.5 * x"]
diffusion = [[0]]
observation = ["x", "x", "x / 20", "x", "40 * x", "x"]
noise = [
  { law = "Poisson" },
  { law = "negative_binomial", size = "2 * k" },
  { law = "binomial", trials = "n" },
  { law = "student-t", scale = 0.5, df = "k" },
  { law = "angle", sd = 30, period = 360 },
  "0.1 * x",
]
x0 = [9.0]
t0 = 2024-01-07

[parameters]
k = 3

[data]
kind = "totals"
time = "week"
time_unit = "week"
observed = ["a", "b", "c", "d", "e", "f"]
inputs = ["n"]

[method]
name = "particles"
count = 2
substeps = 200
"""
_STEADY = lambda t, x, a: 0 * x, lambda t, x, a: np.zeros((1, 1)), lambda t, x, a: x
STEADY = cx.Model(*_STEADY, cx.noise.Poisson(), [4.0])
WEEKS = "week,a,b,c,d,e,f,n\n2024-01-14,5,9,3,6.1,-70,7.2,8\n2024-01-28,8,0,2,<5,250,,5\n"


@pytest.fixture
def filtered(run):  # noqa: F811
    def filtered(config, text, *more):
        Path("rows.csv").write_text(text, "utf-8")
        return run("filter model.toml rows.csv --out out.csv", *more, config=config)

    return filtered


@pytest.fixture
def read(tmp_path):
    def read(text, **keys):
        (tmp_path / "rows.csv").write_text(text, "utf-8")
        return cx.read(tmp_path / "rows.csv", **keys)

    return read


def test_a_pharmacologists_file_needs_only_a_config(filtered):
    def amount(t, *doses):
        return sum(size * np.exp(-0.2 * (t - time)) for time, size in doses)

    first = [2, *(amount(t, (0, 52)) for t in (1, 12, 12)), amount(13.5, (0, 52), (12, 25))]
    second = [1, amount(3, (2, 1)), amount(4, (2, 1), (3, 80))]
    laws = [stats.norm(x / 10, 0.1 + x / 100) for x in first + second]
    exact = laws[1].logpdf(4.4) + laws[2].logcdf(0.5) + laws[4].logpdf(2.0)
    exact += laws[5].logcdf(0.25) + laws[7].logsf(6)

    result = filtered(DOSES, TRIAL, "--forecast", 2, "--step", 1, "--plot", "trial.png")
    assert result.log_likelihood == pytest.approx(exact, abs=1e-4)
    assert "3 missing and 3 censored values" in result.out and "makes no jump" in result.err
    table = written().groupby("forecast").amount
    np.testing.assert_allclose(table.get_group(0), first + second, rtol=1e-5)
    # The last dose is given once: neither the padding nor the forecast repeats it.
    later = [amount(t, (2, 1), (3, 80), (4, 40)) for t in (5, 6)]
    np.testing.assert_allclose(table.get_group(1)[-2:], later, rtol=1e-5)


def test_each_law_of_a_config_is_the_one_that_it_names(filtered):
    h, x = -18 * np.diff(np.exp(-0.5 * np.array([0, 1, 3]))), 9 * np.exp(-0.5)
    exact = [
        stats.poisson.logpmf([5, 8], h).sum(),
        stats.nbinom.logpmf([9, 0], 6, 6 / (6 + h)).sum(),
        stats.binom.logpmf([3, 2], [8, 5], h / 20).sum(),
        stats.t.logpdf(6.1, 3, h[0], 0.5) + stats.t.logcdf(5, 3, h[1], 0.5),
        stats.norm.logpdf([290, 250], 40 * h, 30).sum(),
        stats.norm.logpdf(7.2, h[0], 0.1 * x),
    ]
    assert filtered(COUNTS, WEEKS).log_likelihood == pytest.approx(sum(exact), abs=1e-3)
    assert list(written().week) == ["2024-01-14", "2024-01-28"]
    exact[-1] = stats.norm.logpdf(7.2, h[0], 0.1 * h[0])
    relative = COUNTS.replace('"0.1 * x"', '{ law = "normal", cv = 0.1 }')
    assert filtered(relative, WEEKS).log_likelihood == pytest.approx(sum(exact), abs=1e-3)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (",8,0,", ",-8,0,", "2024-01-28 in column 'a' (rows.csv, line 3): it is -8"),
        (",5,9,", ",5,9.5,", "2024-01-14 in column 'b' (rows.csv, line 2): it is 9.5"),
        (",0,2,", ",0,6,", "(rows.csv, line 3): it is 6, but that is more successes"),
        (",,5", ",,<5", "line 3, column 'n': '<5' is a limit, but"),
        ("<5", "<LOQ", "line 3, column 'd': '<LOQ' has no number for its limit"),
        ("01-28", "01-14", "line 3 has a total over no time"),
        ("t0 = 2024-01-07", "", "line 2: a total ends at its row's time"),
        ('"Poisson"', '"poison"', "Did you mean 'poisson'?"),
        (', df = "k"', "", "model.noise[3].df is missing"),
        ('size = "2', 'mean = "2', "model.noise[1].mean is not a known key"),
        ("k = 3", "k = -3", "model.noise, `size` must be a number above 0, not -6"),
        ("period = 360", 'period = "x"', "`period` can depend on parameters only"),
        ('  "0.1 * x",\n', "", "has 5 entries. Give one per sensor, 6 in all"),
        ('"totals"', '"increments"', "is a limit, which only samples and totals may be"),
    ],
)
def test_a_mistake_names_its_place(filtered, old, new, words):
    result = filtered(COUNTS.replace(old, new), WEEKS.replace(old, new))
    assert result.code == 2 and words in result.err and "cx." not in result.err


@pytest.mark.parametrize(
    ("name", "file", "estimates", "exact"),
    [
        ("volatility", "SvData.csv", "rate=0.02545 sd=0.16705 scale=0.63575", -923.467),
        ("counts", "Seatbelts.csv", "rate=0.00621 sd=0.03226 level=8.169", -486.300),
    ],
)
def test_real_files_as_they_are(run, shared, name, file, estimates, exact):  # noqa: F811
    settings = [f"--set={each}" for each in estimates.split()]
    result = run(
        "filter --out out.csv", EXAMPLES / f"{name}.toml", shared / "data" / file, *settings
    )
    assert result.log_likelihood == pytest.approx(exact, abs=0.005) and not result.err


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("time,y\n0,<0.5\n1,2.5\n2,>10\n", {}),
        ("time;y\n0;< 0,5\n1;2,5\n2;>= 10\n", {}),
        ("time\ty\n0\t≤.5\n1\t2.5\n2\t＞1e1\n", {"missing": [0.5]}),
        ("time,y\n2,>10\n0,<=0.5\n1,2.5\n", {"sort": True}),
        ("y\n<0.5\n2.5\n>10\n", {"row_number": True}),
        ("<0.5\n2.5\n>10\n", {"row_number": True, "observed": 1}),
    ],
)
def test_limits_as_people_write_them(read, text, keys):
    data = read(text, **keys)
    assert data.ys[:, 0].tolist() == [0.5, 2.5, 10] and data.censored[:, 0].tolist() == [-1, 0, 1]


def test_a_limit_goes_through_an_expression_or_is_refused():
    table = pd.DataFrame({"y": ["<0.5", 2.0, ">10", "<1"], "w": [1, 1, -1, None]})
    data = cx.read(table, observed=["log(y)", "1 / y", "w * y"])
    assert data.censored.T.tolist() == [[-1, 0, 1, -1], [1, 0, -1, 1], [-1, 0, -1, 0]]
    np.testing.assert_allclose(data.ys[0], [np.log(0.5), 2, 0.5])
    with pytest.raises(ValueError, match="row 0, column 'y': '<0.5' is a limit, which puts"):
        cx.read(table, observed="abs(y - 0.4)")
    dropped = cx.read(table, observed="y", missing=["<0.5", "<1", ">10"])
    assert dropped.censored is None and np.isnan(dropped.ys).sum() == 3


def test_totals_keep_their_limits_in_a_batch(read):
    text = "id,time,y\na,0,\na,2,<5\na,3,7\nb,1,\nb,4,>9\n"
    data = read(text, kind="totals", series="id")
    assert isinstance(data, cx.Totals) and data.ts.tolist() == [[0, 2, 3], [1, 4, 4]]
    np.testing.assert_array_equal(data.totals[..., 0], [[5, 7], [9, np.nan]])
    assert data.censored[..., 0].tolist() == [[-1, 0], [1, 0]]


def test_a_periods_total_covers_that_period():
    counts = pd.Series(["<4", None, "6"], pd.period_range("2024-02", periods=3, freq="M"))
    data = cx.read(counts, kind="totals", time_unit="day")
    assert data.ts.tolist() == [0, 29, 60, 90]
    with pytest.raises(ValueError, match="row 1: the periods skip from 2024-02 to 2024-04"):
        cx.read(counts.dropna(), kind="totals", time_unit="day")

    post = cx.filter(STEADY, cx.read(counts[:2], kind="totals", time_unit="month"), cx.Tracking(1))
    pd.testing.assert_index_equal(post.to_frame().index, counts.index[:2], check_names=False)
    for times in ({"rows": 2}, {"ts": counts.index[1:] + 1}):
        ahead = cx.forecast(STEADY, post, **times).to_frame()
        assert list(map(str, ahead.index)) == ["2024-04", "2024-05"]
        np.testing.assert_allclose(ahead.y_forecast, np.array([30, 31]) * 4 / (365.25 / 12))


def test_a_row_of_sums_is_not_a_subject_in_silence(read):
    with pytest.warns(UserWarning, match="line 10 is read as a series of one row, named 'Total'"):
        read(TRIAL + "Total,47.5,195,6.4,3\n", time="TIME", series="ID", observed="DV")


def test_plots_show_totals_and_limits(read):
    data = read("time,cases\n2,<5\n3,7\n", kind="totals", t0=0)
    post = cx.filter(STEADY, data, cx.Tracking(1))
    dots, limits, _ = cx.plot.bands(post, data).lines
    np.testing.assert_array_equal(dots.get_xydata(), [[2, np.nan], [3, 7]])
    assert limits.get_xydata().tolist() == [[2, 2.5]] and limits.get_label() == "at most"

    ax = cx.plot.forecast(cx.forecast(STEADY, post, [4.0, 8.0]), data)
    assert ax.get_ylabel() == "cases" and ax.lines[1].get_xydata().tolist() == [[2, 5]]
    np.testing.assert_allclose(ax.lines[2].get_ydata(), [4, 16])
    outline = ax.collections[0].get_paths()[0].vertices
    quartiles = stats.poisson.ppf([0.25, 0.75], 16)
    np.testing.assert_allclose(np.unique(outline[outline[:, 0] == 8, 1]), quartiles)
    pyplot.close("all")


def test_a_config_switches_in_time_and_takes_breakpoints(filtered):
    config = DOSES.replace('"-0.2 * amount"', '"1e3 * max(0, 1 - abs(t - 0.5) / 1e-3)"')
    config = config.replace('x0 = ["BASE"]', 'x0 = ["BASE"]\nbreakpoints = ["BASE / 4", 0.7]')
    filtered(config, "ID,TIME,AMT,DV,BASE\n1,0,0,.,2\n1,1,0,.,.\n")
    np.testing.assert_allclose(written().amount, [2, 3], rtol=1e-9)
