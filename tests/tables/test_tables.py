"""Tables in and out of Python. A Brownian level is the model, so a few lines give the answers."""

import json
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib import dates as plot_dates
from matplotlib import pyplot

import cumulax as cx
from cumulax.__main__ import main

pytestmark = pytest.mark.quick

MODEL = cx.Model(
    lambda t, x, args: 0 * x, lambda t, x, args: jnp.eye(1), lambda t, x, args: x, 2.0, [0], [[9]]
)
METHOD = cx.Tracking(1)
YS = np.array([1.0, 3.0, np.nan, 2.0, 5.0, 4.0])
DAYS = pd.date_range("2020-03-26", periods=6, name="day")
ONE = pd.DataFrame({"count": YS}, DAYS)
TWO = pd.concat([ONE.assign(site="west"), ONE[2:].assign(site="east")]).sort_index(kind="stable")


def kalman(ts, ys):
    mean, variance, rows = 0.0, 9.0, []
    for gap, y in zip(np.diff(ts, prepend=ts[0]), ys, strict=True):
        variance += gap
        if np.isfinite(y):
            gain = variance / (variance + 4)
            mean, variance = mean + gain * (y - mean), (1 - gain) * variance
        rows.append((mean, np.sqrt(variance)))
    return np.array(rows)


def filtered(table, **keys):
    return cx.filter(MODEL, cx.read(table, time_unit="day", **keys), METHOD)


MONTHS = pd.period_range("2019-11", periods=8, freq="M", name="month")
INDICES = {
    "dates": (pd.date_range("2020-03-26", periods=8, name="day"), np.arange(8.0)),
    "summer time": (
        pd.date_range("2020-03-26", periods=8, tz="Europe/Berlin", name="day"),
        np.arange(8) - (np.arange(8) > 3) / 24,
    ),
    "periods": (MONTHS, np.cumsum([0, *MONTHS.days_in_month[:-1]])),
    "durations": (pd.timedelta_range("0h", periods=8, freq="6h", name="age"), np.arange(8) / 4),
    "years": (pd.Index(np.arange(1990, 1998), name="year"), np.arange(8.0)),
}


@pytest.mark.parametrize("form", INDICES)
def test_an_index_comes_back_as_it_went_in(form):
    index, ts = INDICES[form]
    post = filtered(pd.Series(YS, index[:6], name="count"))
    ahead = cx.forecast(MODEL, post, rows=2).to_frame(["level"])
    frame = pd.concat([post.to_frame(["level"]), ahead[["level", "level_sd"]]])
    assert frame.index.equals(index) and frame.index.dtype == index.dtype
    assert frame.index.name == index.name
    np.testing.assert_allclose(frame, kalman(ts, [*YS, np.nan, np.nan]), rtol=1e-6)
    np.testing.assert_allclose(ahead["count_forecast_sd"], np.hypot(ahead["level_sd"], 2))
    pd.testing.assert_frame_equal(cx.forecast(MODEL, post, index[6:]).to_frame(["level"]), ahead)


@pytest.mark.parametrize("names", [["west", "east"], ["2", "1"], pd.Categorical([7, 3])])
def test_series_come_back_with_their_names_and_without_padding(names):
    table = TWO.assign(site=pd.Series(names).array.take((TWO["site"] == "east").astype(int)))
    frame = filtered(table, series="site").to_frame()
    assert frame.index.names == ["site", "day"] and list(frame) == ["x1", "x1_sd"]
    assert frame.index.get_level_values(0).dtype == table["site"].dtype
    for name, first in zip(names, (0, 2), strict=True):
        assert frame.loc[name].index.equals(DAYS[first:])
        np.testing.assert_allclose(frame.loc[name], kalman(np.arange(6 - first), YS[first:]), 1e-6)
    again = cx.read(frame, series="site", observed="x1", time_unit="day")
    assert again.ts.tolist() == [[0, 1, 2, 3, 4, 5], [2, 3, 4, 5, 5, 5]]


def test_smoothed_thinned_and_forecast_rows_of_a_batch():
    data = cx.read(TWO, series="site", time_unit="day")
    post = cx.filter(MODEL, data, METHOD)
    whole, last = post.to_frame(), [5, 9]
    smoothed = cx.smooth(MODEL, data, METHOD).to_frame()
    assert smoothed.index.equals(whole.index)
    np.testing.assert_allclose(smoothed.iloc[last], whole.iloc[last], rtol=1e-5)
    for save, rows in (("final", last), (4, [0, 4, 6])):
        thinned = cx.filter(MODEL, data, METHOD, save=save, cumulants=1).to_frame()
        pd.testing.assert_frame_equal(thinned, whole.iloc[rows, :1], rtol=1e-6)
    ahead = cx.forecast(MODEL, post, ["2020-04-02"]).to_frame()
    assert list(ahead.index) == [(site, pd.Timestamp("2020-04-02")) for site in ("west", "east")]
    np.testing.assert_allclose(ahead["x1_sd"] ** 2, whole["x1_sd"].iloc[last] ** 2 + 2, rtol=1e-6)


def test_arrays_and_stacked_series_make_frames_too():
    parts = [cx.Samples(np.arange(6.0), YS), cx.Samples(np.arange(2.0, 6), YS[2:])]
    frame = cx.filter(MODEL, cx.stack(parts), METHOD).to_frame()
    assert frame.index.names == ["path", "time"] and list(frame.loc[1].index) == [2, 3, 4, 5]
    dated = cx.stack([cx.read(table, time_unit="day") for table in (ONE, ONE[2:])])
    assert cx.filter(MODEL, dated, METHOD).to_frame().loc[1].index.equals(DAYS[2:])
    post = cx.filter(MODEL, parts[0], METHOD)
    assert list(cx.forecast(MODEL, post, rows=2, step=0.5).to_frame().index) == [5.5, 6]


@pytest.mark.filterwarnings("ignore:The intervals are too long")
def test_a_first_increment_starts_at_t0():
    with pytest.warns(UserWarning, match="spans 2 times the usual interval"):
        data = cx.read(ONE, kind="increments", time_unit="day", t0="2020-03-24")
    post = cx.filter(MODEL, data, METHOD)
    assert data.ts[0] == -2 and post.to_frame().index.equals(DAYS)
    np.testing.assert_array_equal(post.to_frame()["x1"], post.mean[1:, 0])


def test_a_new_table_neither_compiles_again_nor_gets_old_dates():
    traces = []

    @jax.jit
    def run(data):
        traces.append(None)
        return cx.filter(MODEL, data, METHOD)

    for table in (ONE, ONE.shift(400, "D").rename(columns={"count": "other"})):
        data = cx.read(table, time_unit="day")
        assert list(run(data).to_frame().index) == [0, 1, 2, 3, 4, 5]
        assert run(data).to_frame(data=data).index.equals(table.index)
    assert len(traces) == 1
    with pytest.raises(ValueError, match="other times"):
        run(data).to_frame(data=cx.read(ONE, time_unit="week"))
    scaled = jax.vmap(lambda k: eqx.tree_at(lambda d: d.values, data, k * data.values))(jnp.ones(2))
    assert jax.vmap(lambda d: jnp.nansum(d.values))(scaled).tolist() == [15, 15]


def test_plots_show_dates_and_names():
    data = cx.read(TWO, series="site", time_unit="day")
    post = cx.filter(MODEL, data, METHOD)
    ax = cx.plot.bands(cx.forecast(MODEL, post, ["2020-04-02"]), data, path="east", sensor="count")
    dots, mean = (plot_dates.num2date(line.get_xydata()[0, 0]) for line in ax.lines)
    assert (f"{dots:%F}", f"{mean:%F}") == ("2020-03-28", "2020-04-02")
    assert (ax.get_title(), ax.get_xlabel()) == ("site east", "day")
    assert cx.plot.residuals(post, path=0).get_ylabel() == "residual of count"
    with pytest.raises(ValueError, match="Did you mean 'east'"):
        cx.plot.bands(post, path="eats")
    pyplot.close("all")


@pytest.mark.parametrize(
    "column",
    [
        pd.array(YS, "Float64"),
        pd.array([1, 3, None, 2, 5, 4], "int64[pyarrow]"),
        np.array([1.0, 3, None, 2, 5, 4], object),
        pd.Categorical(YS),
        ["1", "3", "n/a", "2", "5", "4"],
    ],
    ids=range(5),
)
def test_columns_of_any_type(column):
    days = pd.array(DAYS.date, "date32[pyarrow]")
    data = cx.read(pd.DataFrame({0: days, 1: column}), time=0, observed=1, time_unit="day")
    np.testing.assert_array_equal(np.column_stack([data.ts, data.ys]).T, [range(6), YS])


@pytest.mark.parametrize(
    ("source", "keys", "message"),
    [
        (ONE, {}, "unit of time in `cx.read`"),
        (ONE[::-1], {"time_unit": "day"}, "row 1: time goes back.*`sort = True`"),
        (ONE, {"time_unit": "dya"}, "Did you mean 'day'"),
        (ONE, {"time_unit": "day", "observed": "counts"}, "`observed` needs. Did you mean 'count'"),
        (ONE, {"time_unit": "day", "origin": "01/02/2020"}, "`origin`.*2020-01-31"),
        (TWO, {"time_unit": "day"}, "`observed`.*'count', 'site'"),
        (TWO.set_index("site", append=True), {}, "`time=`.*`series=`"),
        (ONE, {"row_number": True, "observed": 1, "t0": "2020-01-01"}, "times are numbers"),
        (ONE[:0], {}, "no rows"),
        (YS, {}, "arrays go to `cx.Samples"),
    ],
)
def test_a_refusal_speaks_of_python(source, keys, message):
    with pytest.raises(ValueError, match=message):
        cx.read(source, **keys)


def test_an_index_that_only_counts_is_not_taken_over_dates_in_silence():
    with pytest.warns(UserWarning, match="time='day'"):
        cx.read(ONE.reset_index(), observed="count")


def test_the_import_leaves_pandas_and_matplotlib_alone():
    program = "import sys, cumulax; cumulax.plot.bands; "
    program += "print({'pandas', 'pyarrow', 'matplotlib'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"


CONFIG = """\
[model]
states = ["level"]
drift = [0]
diffusion = [[1]]
observation = ["level"]
noise = 2
x0 = [0]
x0_cov = [[9]]

[method]
order = 1

[data]
kind = "samples"
"""
PUBLISHED = {
    "nile": {"time": "year", "observed": "volume"},
    "macrodata": {"time": "year + (quarter - 1) / 4", "observed": "tbilrate"},
    "DTB3_2012_2022": {"time": "DATE", "time_unit": "year", "observed": "DTB3"},
    "hudson-bay-lynx-hare": {"time": "Year", "observed": "log(Hare)"},
    "armadillo_data_H2": {"time": "Time / 86400", "observed": "T_int", "inputs": ["T_ext"]},
    "SvData": {"row_number": True, "observed": "GBPUSD"},
    "Seatbelts": {"row_number": True, "observed": "VanKilled"},
    "Theoph": {"time": "Time", "observed": "conc", "series": "Subject"},
}


@pytest.mark.filterwarnings("ignore::cumulax.AccuracyWarning")
@pytest.mark.parametrize("name", PUBLISHED)
def test_real_files_give_what_the_command_line_gives(shared, tmp_path, name):
    path, keys = shared / "data" / f"{name}.csv", PUBLISHED[name]
    config, out = tmp_path / "model.toml", tmp_path / "out.parquet"
    config.write_text(CONFIG + "".join(f"{key} = {json.dumps(keys[key])}\n" for key in keys))
    assert main(["filter", str(config), str(path), "--out", str(out), "--no-cache"]) == 0
    written = pd.read_parquet(out)
    for source in (path, pd.read_csv(path, comment="#")):
        frame = cx.filter(MODEL, cx.read(source, **keys), METHOD).to_frame(["level"])
        pd.testing.assert_frame_equal(frame.reset_index(), written, check_like=True, rtol=1e-9)
