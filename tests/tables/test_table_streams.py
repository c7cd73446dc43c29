"""Tables that arrive in pieces, and forecasts that go on from them."""

import json
import subprocess
import sys
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.tree_util import Partial
from test_command_line import FILTER, run, written  # noqa: F401
from test_tables import CONFIG, DAYS, METHOD, MODEL, ONE, YS, kalman

import cumulax as cx
from cumulax._problem.labels.calendar import later_dates

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore::cumulax.AccuracyWarning", "ignore:.*has no values"
)
DATED = CONFIG + 'time = "day"\nobserved = "count"\ntime_unit = "day"\n'
WHOLE = kalman(np.arange(6.0), YS)


def follow(table, state=None, **keys):
    return cx.filter(MODEL, cx.read(table, **{"time_unit": "day", **keys}), METHOD, start=state)


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
@pytest.mark.parametrize("stored", [False, True])
def test_one_dated_row_a_day_gives_the_whole_tables_result(tmp_path, zone, stored):
    table, state, frames = ONE.tz_localize(zone), None, []
    for row in range(6):
        post = follow(table[row : row + 1], state)
        frames.append(post.to_frame())
        state = post.state
        if stored:
            cx.save_state(tmp_path / "state.npz", state)
            state = cx.load_state(tmp_path / "state.npz")
    whole = follow(table)
    pd.testing.assert_frame_equal(pd.concat(frames), whole.to_frame(), check_freq=False)
    np.testing.assert_allclose(post.log_likelihood, whole.log_likelihood)
    one, other = (cx.forecast(MODEL, each, ["2020-04-05"]).to_frame() for each in (post, whole))
    pd.testing.assert_frame_equal(one, other)
    data = cx.read(table[5:], time_unit="day")
    assert post.to_frame(data=data).index.equals(table.index[5:]) and data.ts == 0


def test_a_new_process_goes_on_by_the_stored_dates(tmp_path):
    cx.save_state(path := tmp_path / "state.npz", follow(ONE[:5]).state)
    with np.load(path) as archive:
        assert json.loads(archive["header"].item())["version"] == 1
    program = (
        "import sys, jax; jax.config.update('jax_enable_x64', True)\n"
        "from test_tables import METHOD, MODEL, ONE, cx\n"
        "data, state = cx.read(ONE[5:], time_unit='day'), cx.load_state(sys.argv[1])\n"
        "print(cx.filter(MODEL, data, METHOD, start=state).mean.item())"
    )
    program = f"import sys; sys.path.append({str(Path(__file__).parent)!r})\n{program}"
    mean = subprocess.check_output([sys.executable, "-c", program, path], text=True)
    assert float(mean) == pytest.approx(WHOLE[-1, 0])


def test_python_and_the_command_line_go_on_from_each_other(run):  # noqa: F811
    cx.save_state("state.npz", follow(ONE[:3]).state)
    options = "--state", "state.npz", "--save-state", "state.npz"
    result = run(FILTER, *options, config=DATED, data=ONE[3:5].reset_index())
    assert result.code == 0 and not result.err
    np.testing.assert_allclose(written()[["level", "level_sd"]], WHOLE[3:5], 1e-6)
    post = follow(ONE[5:], cx.load_state("state.npz"))
    np.testing.assert_allclose(post.to_frame(), WHOLE[5:], 1e-6)


def test_a_state_that_knows_no_dates_asks_for_the_origin(tmp_path):
    cx.save_state(tmp_path / "new.npz", follow(ONE[:5]).state)
    with (
        zipfile.ZipFile(tmp_path / "new.npz") as new,
        zipfile.ZipFile(tmp_path / "old.npz", "w") as old,
    ):
        for name in set(new.namelist()) - {"context.json"}:
            old.writestr(name, new.read(name))
    state = cx.load_state(tmp_path / "old.npz")
    with pytest.warns(UserWarning, match="`origin`"):
        cx.filter(MODEL, cx.read(ONE[5:], time_unit="day"), METHOD, start=state, throw=False)
    np.testing.assert_allclose(follow(ONE[5:], state, origin=DAYS[0]).to_frame(), WHOLE[5:], 1e-6)


def test_under_jit_a_stream_asks_for_the_origin():
    step = jax.jit(lambda data, state: cx.filter(MODEL, data, METHOD, start=state).mean)
    state = follow(ONE[:1]).state
    with pytest.warns(UserWarning, match="under `jit`.*`origin`"):
        step(cx.read(ONE[1:2], time_unit="day"), state)
    mean = step(cx.read(ONE[1:2], time_unit="day", origin=DAYS[0]), state)
    np.testing.assert_allclose(mean, WHOLE[1, 0], 1e-6)


@pytest.mark.parametrize("keys", [{"origin": "2020-01-01"}, {"time_unit": "week"}])
def test_a_table_on_another_clock_is_put_on_the_streams(keys):
    with pytest.warns(UserWarning, match="put on the clock of `start`"):
        post = follow(ONE[3:], follow(ONE[:3]).state, **keys)
    np.testing.assert_allclose(post.to_frame(), WHOLE[3:], 1e-6)


def test_series_go_on_by_their_names():
    sites = {"west": ONE, "east": -2 * ONE}
    early = pd.concat({name: each[:3] for name, each in sites.items()}, names=["site"])
    late = pd.concat({name: sites[name][3:] for name in ("east", "west")}, names=["site"])
    state = follow(early, series="site").state
    frame = follow(late, state, series="site").to_frame()
    np.testing.assert_allclose(frame.loc["west"], WHOLE[3:], 1e-6)
    np.testing.assert_allclose(frame.loc["east"], WHOLE[3:] * [-2, 1], 1e-6)
    with pytest.warns(UserWarning, match="paired by position"):
        follow(late.rename({"east": "north"}), state, series="site")


def test_dated_totals_go_on_from_their_start():
    keys = {"kind": "totals", "time_unit": "year"}
    whole = follow(ONE, t0="2020-03-25", **keys)
    post = follow(ONE[3:], follow(ONE[:3], t0="2020-03-25", **keys).state, t0=DAYS[2], **keys)
    pd.testing.assert_frame_equal(post.to_frame(), whole.to_frame()[3:], rtol=1e-6)


def test_rows_that_are_counted_from_0_again_are_warned_of():
    state = follow(ONE[:1], row_number=True, observed="count").state
    with pytest.warns(UserWarning, match="counts its rows from 0"):
        follow(ONE[1:2], state, row_number=True, observed="count")


def test_a_difference_is_not_lost_between_tables_in_silence():
    table, keys = ONE.fillna(0), {"observed": "diff(count)"}
    state = follow(table[:3], **keys).state
    with pytest.warns(UserWarning, match="last row of the one before"):
        follow(table[3:], state, **keys)
    post = follow(table[2:], state, **keys)
    np.testing.assert_allclose(post.mean[1:], follow(table, **keys).mean[3:])


def without(dates, *places):
    return dates.delete(list(places))


def every(frequency, start="2020-09-01", periods=12, **keys):
    return pd.date_range(start, periods=periods, freq=frequency, **keys)


def day_of_each_month(day):
    return pd.DatetimeIndex([month + pd.DateOffset(day=day) for month in every("MS")])


CALENDARS = {
    "business days": without(every("B", periods=18), 4),
    "business days at the close": without(every("B", "2020-09-01 16:00", 18), 9),
    "sunday to thursday": without(
        every(pd.offsets.CDay(weekmask="Sun Mon Tue Wed Thu"), periods=27), 4
    ),
    "month starts": without(every("MS", "2020-07-01"), 3),
    "month ends": without(every("ME"), 3),
    "last business days": without(every("BME"), 3),
    "quarters": without(every("QS"), 1),
    "years": without(every("YS"), 5),
    "the 15th": day_of_each_month(15),
    "the 30th": day_of_each_month(30)[:10],
    "twice a month": without(every("SMS"), 2),
    "third fridays": without(every("WOM-3FRI"), 2),
    "weeks": without(every("W"), 1, 5),
    "clocks go back": without(every("D", "2020-10-16", tz="Europe/Berlin"), 2),
    "clocks go forward": without(every("D", "2020-03-20", tz="Europe/Berlin"), 2),
    "hours": without(every("h", "2020-10-24 18:00", tz="Europe/Berlin"), 2),
}


@pytest.mark.parametrize("name", CALENDARS)
def test_a_forecast_follows_a_calendar_with_holes(name):
    dates = pd.DatetimeIndex(list(CALENDARS[name]))
    post = follow(pd.Series(1.0, dates[:-4]))
    assert list(cx.forecast(MODEL, post, rows=4).to_frame().index) == list(dates[-4:])


def test_uneven_dates_go_on_by_their_median_gap():
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta([0, 2, 7, 18], "D")
    assert list((later_dates(dates, 2) - dates[-1]).days) == [5, 10]


def test_a_midnight_that_the_clocks_skip():
    dates = every("D", "2018-10-30", 4, tz="America/Sao_Paulo")
    assert list(later_dates(dates, 3).strftime("%d %H")) == ["03 00", "04 01", "05 00"]


def test_the_command_line_forecasts_by_the_calendar(run):  # noqa: F811
    dates = CALENDARS["business days"]
    data = pd.DataFrame({"day": dates[:-4], "count": 1.0})
    assert run(FILTER, "--forecast", 4, config=DATED, data=data).code == 0
    assert list(written()["day"]) == list(dates.strftime("%F"))


DRIVEN = eqx.tree_at(lambda m: m.observation, MODEL, Partial(lambda t, x, a: 0 * x + a["u"]))
LATER = pd.date_range("2020-04-01", periods=3)
PLAN = pd.Series([10.0, 20.0, 30.0], LATER)


def planned(inputs, table=ONE, **keys):
    data = cx.read(table.assign(u=1.0), observed="count", inputs="u", time_unit="day", **keys)
    post = cx.filter(DRIVEN, data, METHOD)
    return cx.forecast(DRIVEN, post, inputs=inputs, rows=3).observation_mean[..., 0].tolist()


@pytest.mark.parametrize(
    "inputs",
    [
        {"u": PLAN[::-1]},
        {"u": PLAN[::-1].to_period("D")},
        {"u": PLAN.set_axis(LATER.strftime("%F"))[::-1]},
        {"u": PLAN.reindex(pd.date_range("2020-03-01", "2020-05-01"))},
        {"u": PLAN.reset_index(drop=True)},
        PLAN[::-1].to_frame("u"),
    ],
    ids=range(6),
)
def test_a_forecasts_inputs_are_matched_by_date(inputs):
    assert planned(inputs) == [10, 20, 30]


def test_a_forecasts_inputs_are_matched_by_year_and_by_series():
    years = ONE.set_axis(pd.Index(range(1990, 1996), name="year"))
    assert planned({"u": pd.Series([30, 20, 10], [1998, 1997, 1996])}, years) == [10, 20, 30]
    table = pd.concat({"west": ONE, "east": ONE}, names=["site"])
    plans = pd.concat({"east": -PLAN[::-1], "west": PLAN})
    assert planned({"u": plans}, table, series="site") == [[10, 20, 30], [-10, -20, -30]]
    assert planned({"u": PLAN[::-1]}, table, series="site") == [[10, 20, 30]] * 2


def test_inputs_at_other_dates_are_not_taken_in_silence():
    with pytest.warns(UserWarning, match="no value, or several, at 2020-04-01.*by position"):
        assert planned({"u": PLAN.shift(1, "D")}) == [10, 20, 30]
    assert planned({"u": PLAN.shift(1, "D").to_numpy()}) == [10, 20, 30]
    with pytest.raises(ValueError, match="'u' has no value, or several, at 2020-04-03"):
        planned({"u": PLAN[:2]})


def halved(jump):
    still = lambda t, x, args: jnp.zeros((1, 1))  # noqa: E731
    return cx.Model(MODEL.drift, still, MODEL.observation, 1.0, [8.0], jump=jump)


@pytest.mark.parametrize("inputs", [None, {"u": [1.0]}])
def test_a_forecast_makes_a_jump_that_reads_no_input(inputs):
    model = halved(lambda t, x, args: 0.5 * x)
    post = cx.filter(model, cx.Samples([0.0], [np.nan], inputs=inputs), METHOD)
    empty = cx.filter(model, cx.Samples(np.arange(4.0), np.full(4, np.nan)), METHOD)
    ahead = cx.forecast(model, post, [1.0, 2.0, 3.0])
    assert ahead.mean[:, 0].tolist() == empty.mean[1:, 0].tolist() == [4, 2, 1]


def test_a_forecast_skips_a_jump_whose_input_is_not_given():
    model = halved(lambda t, x, args: args["u"] * x)
    post = cx.filter(model, cx.Samples([0.0], [np.nan], inputs={"u": [0.5]}), METHOD)
    assert cx.forecast(model, post, [1.0, 2.0]).mean[:, 0].tolist() == [4, 4]


def test_the_command_line_makes_that_jump_too(run):  # noqa: F811
    config = CONFIG.replace("x0 = [0]", 'x0 = [8]\njump = ["level / 2"]')
    data = pd.DataFrame({"time": [0, 1], "y": [8, 4]})
    result = run(FILTER, "--forecast", 2, config=config, data=data)
    assert not result.err and list(written()["level"]) == [8, 4, 2, 1]


@pytest.mark.parametrize("name", ["out.csv", "out.parquet", "out.npz", "state.npz"])
def test_a_full_disk_names_the_file_and_keeps_the_old_one(run, monkeypatch, name):  # noqa: F811
    resource = pytest.importorskip("resource")
    options = ["--save-state" if name == "state.npz" else "--out", name]
    data = pd.DataFrame({"time": range(6), "y": YS})
    assert run(FILTER, *options, config=CONFIG, data=data).code == 0
    old, limit = Path(name).read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    touch = Path.touch

    def fill_the_disk(path, *arguments, **keys):
        """Only once the draft is begun, since the limit also holds for pytest's own files."""
        touch(path, *arguments, **keys)
        if path.name.startswith(f".{Path(name).stem}."):
            resource.setrlimit(resource.RLIMIT_FSIZE, (len(old) // 2, limit[1]))

    monkeypatch.setattr(Path, "touch", fill_the_disk)
    try:
        result = run(FILTER, *options, config=CONFIG, data=data)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limit)
    assert result.code == 2 and f"{name}: File too large. The old file is whole" in result.err
    assert Path(name).read_bytes() == old and not list(Path().glob(".*"))
