"""The commands, run in this process. Most share one model and one shape, which compile once."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import pytest

import cumulax as cx
from cumulax.__main__ import main
from cumulax._cli import wording
from cumulax._cli.scores import Scoreboard
from cumulax._common.errors import Remedy, Term, Words

EXAMPLES = Path(__file__).parents[2] / "configs"
CONFIG = """\
[model]
states = ["x"]
drift = ["-rate * x"]
diffusion = [["sigma"]]
observation = ["x"]
noise = 0.3
x0 = [1.0]
x0_cov = [[0.25]]

[parameters]
rate = 0.5
sigma = 0.8

[method]
order = 1
rtol = 1e-9

[simulate]
end = 11.0
step = 1.0

[data]
kind = "samples"
time = "day"
"""
TS = np.arange(12.0)
YS = np.array([1.2, 0.4, np.nan, -0.7, 0.1, 0.9, 1.4, 0.3, -0.2, -1.1, 0.5, 0.8])
DATA = pd.DataFrame({"day": TS, "y": YS})
DATES = pd.date_range("2020-02-25", periods=12)


def exact(ts, ys, rate=0.5, sigma=0.8, past_only=True):
    """Means, standard deviations and the log-likelihood, by conditioning the joint Gaussian."""
    mean, stationary = np.exp(-rate * ts), sigma**2 / (2 * rate)
    cov = stationary * np.exp(-rate * np.abs(ts[:, None] - ts))
    cov += (0.25 - stationary) * np.outer(mean, mean)
    moments = []
    for row in range(len(ts)):
        seen = np.isfinite(ys) & ((np.arange(len(ts)) <= row) | (not past_only))
        spread, error = cov[seen][:, seen] + 0.09 * np.eye(seen.sum()), (ys - mean)[seen]
        gain = np.linalg.solve(spread, cov[seen, row])
        moments.append([mean[row] + gain @ error, np.sqrt(cov[row, row] - gain @ cov[seen, row])])
    misfit = error @ np.linalg.solve(spread, error) + np.linalg.slogdet(2 * np.pi * spread)[1]
    return np.array(moments), -misfit / 2


class Run(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def log_likelihood(self):
        assert self.code == 0, self.err
        return float(re.search(r"log-likelihood: (\S+)", self.out)[1])


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder that holds model.toml and data.csv."""
    monkeypatch.chdir(tmp_path)

    def run(command, *more, config=CONFIG, data=DATA):
        Path("model.toml").write_text(config, "utf-8")
        data.to_csv("data.csv", index=False)
        cache = [] if command.startswith(("examples", "--")) else ["--no-cache"]
        return Run(main([*command.split(), *map(str, more), *cache]), *capsys.readouterr())

    return run


FILTER = "filter model.toml data.csv --out out.csv"


def written(name="out.csv"):
    if name.endswith(".npz"):
        return pd.DataFrame(dict(np.load(name)))
    return pd.read_parquet(name) if name.endswith(".parquet") else pd.read_csv(name)


def test_densities_are_drawn_but_not_from_a_stream(run):
    result = run(FILTER, "--densities", "shade.svg")
    assert result.log_likelihood == pytest.approx(exact(TS, YS)[1], abs=2e-6)
    assert "Filtered density" in Path("shade.svg").read_text("utf-8")
    refused = run(FILTER, "--densities", "shade.svg", "--save-state", "state.npz")
    assert refused.code == 2 and "neither --state nor --save-state" in refused.err


def test_filter_writes_the_exact_posterior(run):
    result, (moments, log_likelihood) = run(FILTER), exact(TS, YS)
    assert result.log_likelihood == pytest.approx(log_likelihood, abs=2e-6)
    assert list(written()) == ["day", "x", "x_sd"] and not result.err
    np.testing.assert_allclose(written(), np.column_stack([TS, moments]), atol=1e-7)


def test_verify_reports_and_writes_each_series(run):
    data = pd.concat([DATA.assign(site="a"), DATA.assign(site="b", y=-YS)])
    command = "verify model.toml data.csv --out out.csv --particles 64"
    result = run(command, config=CONFIG + 'series = "site"', data=data)
    assert result.code == 0 and "agrees on 2 of 2" in result.out and not result.err
    assert list(written().site) == ["a", "b"] and list(written().particles) == [64, 64]
    exactly = [exact(TS, ys)[1] for ys in (YS, -YS)]
    np.testing.assert_allclose(written().log_likelihood, exactly, atol=0.01)


@pytest.mark.parametrize("name", ["out.csv", "out.npz", "out.parquet"])
def test_dates_come_back_as_dates(run, name):
    config, data = CONFIG + 'time_unit = "day"', DATA.assign(day=DATES)
    assert run(FILTER, "--out", name, config=config, data=data).code == 0
    dates = DATES.strftime("%Y-%m-%d") if name == "out.csv" else DATES
    assert list(written(name)["day"]) == list(dates)
    np.testing.assert_allclose(written(name)[["x", "x_sd"]], exact(TS, YS)[0], atol=1e-7)


def test_smooth_forecast_and_plot(run):
    config, data = CONFIG + 'time_unit = "day"', DATA.assign(day=DATES)
    options = "--smooth", "--forecast", 3, "--plot", "plot.svg"
    assert run(FILTER, *options, config=config, data=data).code == 0
    moments, _ = exact(np.arange(15.0), np.append(YS, [np.nan] * 3), past_only=False)
    table = written()
    np.testing.assert_allclose(table[["x", "x_sd"]], moments, atol=1e-4)
    np.testing.assert_allclose(table["y_forecast_sd"][12:], np.hypot(moments[12:, 1], 0.3), 1e-4)
    assert list(table["day"][table["forecast"] == 1]) == ["2020-03-08", "2020-03-09", "2020-03-10"]
    assert "Smoothed and forecast" in Path("plot.svg").read_text("utf-8")


@pytest.mark.quick
def test_a_stream_goes_on_from_its_stored_state(run):
    config, ts, ys = CONFIG + 'time_unit = "day"', np.arange(24.0), np.append(YS, -YS)
    data = pd.DataFrame({"day": pd.date_range("2020-01-01", periods=24), "y": ys})
    assert run(FILTER, "--save-state", "state", config=config, data=data[:12]).code == 0
    options = "--state", "state", "--save-state", "state"
    moments, log_likelihood = exact(ts, ys)
    result = run(FILTER, *options, config=config, data=data[12:])
    assert result.log_likelihood == pytest.approx(log_likelihood, abs=2e-6)
    np.testing.assert_allclose(written()[["x", "x_sd"]], moments[12:], atol=1e-7)
    assert cx.load_state("state").arrays["time/value"] == 23
    assert "Give only the new rows" in run(FILTER, *options, config=config, data=data[12:]).err
    weekly = config.replace('unit = "day"', 'unit = "week"')
    assert "time_unit 'day'" in run(FILTER, *options, config=weekly, data=data[12:]).err
    Path("state").write_bytes(Path("state").read_bytes()[:300])
    assert "cut off" in run(FILTER, *options, config=config, data=data[12:]).err


def test_series_with_their_own_times_and_inputs_and_awkward_names(run):
    config = CONFIG.replace("rate = 0.5", "").replace('"x"', '"`=$x_$`"')
    config = config.replace('states = ["`=$x_$`"]', 'states = ["=$x_$"]').replace(
        "* x", "* `=$x_$`"
    )
    config += 'series = "who"\ninputs = { rate = "1 / tau" }'
    first = DATA.assign(who="=SUM(A1)", tau=2.0)
    second = DATA[:5].assign(day=TS[:5] / 2, who="$b^$", tau=0.5)
    data = pd.concat([first, second]).sort_values("day", kind="stable")
    result = run(FILTER, "--plot", "plot.png", "--forecast", 1, config=config, data=data)
    one = exact(np.append(TS, 12), np.append(YS, np.nan))
    other = exact(TS[:6] / 2, np.append(YS[:5], np.nan), rate=2.0)
    assert result.log_likelihood == pytest.approx(one[1] + other[1], abs=2e-6)
    assert "holds each input" in result.err
    assert list(written()["who"]) == ["'=SUM(A1)"] * 13 + ["$b^$"] * 6
    moments = written()[["'=$x_$", "'=$x_$_sd"]]
    np.testing.assert_allclose(moments, np.vstack([one[0], other[0]]), atol=1e-4)


def test_increments_and_paths_agree_however_they_are_cut(run):
    increments, path = (CONFIG.replace("samples", kind) for kind in ("increments", "path"))
    assert run("simulate model.toml --out dY.parquet --seed 3", config=increments).code == 0
    assert run("simulate model.toml --out Y.npz --seed 3", config=path).code == 0
    dY, Y = written("dY.parquet"), written("Y.npz")
    np.testing.assert_allclose(np.diff(Y["y"]), dY["y"][1:], atol=1e-12)
    whole = run(FILTER, config=increments, data=dY).log_likelihood
    table = written()
    assert run(FILTER, config=path, data=Y).log_likelihood == whole
    assert "first has no start" in run(FILTER, config=increments, data=dY[1:]).err

    assert run(FILTER, "--save-state", "state", config=path, data=Y[:7]).code == 0
    assert "would be lost" in run(FILTER, "--state", "state", config=path, data=Y[7:]).err
    assert run(FILTER, "--state", "state", config=path, data=Y[6:]).log_likelihood == whole
    assert run(FILTER, "--state", "state", config=increments, data=dY[7:]).log_likelihood == whole
    np.testing.assert_allclose(written(), table[7:], atol=1e-9)


def test_fit_finds_the_maximum_and_filter_takes_it(run):
    config = CONFIG.replace("sigma = 0.8", "sigma = { start = 3.0, lower = 0.1 }")
    assert run("fit model.toml data.csv --out fit.json --set rate=1", config=config).code == 0
    fit = json.loads(Path("fit.json").read_text())
    sigma = fit["parameters"]["sigma"]["estimate"]
    low, top, high = (exact(TS, YS, 1.0, sigma + step)[1] for step in (-1e-3, 0, 1e-3))
    assert fit["converged"] is True and fit["format_version"] == 1 and top > max(low, high)
    assert fit["log_likelihood"] == pytest.approx(top, abs=1e-6)
    error = 1e-3 / np.sqrt(2 * top - low - high)
    assert fit["parameters"]["sigma"]["std_error"] == pytest.approx(error, rel=1e-2)
    result = run(FILTER, "--estimates", "fit.json", config=config)
    assert result.log_likelihood == pytest.approx(top, abs=2e-6)
    Path("fit.json").write_text(json.dumps(fit | {"format_version": 4}))
    assert "Upgrade" in run(FILTER, "--estimates", "fit.json").err


def test_a_fit_that_stops_short_says_so_everywhere(run):
    config = CONFIG.replace("sigma = 0.8", "sigma = { start = 300.0, lower = 0.1 }")
    result = run("fit model.toml data.csv --out fit.json --steps 1", config=config)
    fit = json.loads(Path("fit.json").read_text())
    assert result.code == 1 and "--steps" in result.err and fit["converged"] is False
    assert fit["parameters"]["sigma"]["std_error"] is None
    assert "did not converge" in run(FILTER, "--estimates", "fit.json").err


def test_a_model_may_come_from_python(run):
    Path("users_own_model.py").write_text(
        "import cumulax as cx\n"
        "def make(p):\n"
        "    drift, diffusion = lambda t, x, a: -a['rate'] * x, lambda t, x, a: [[a['sigma']]]\n"
        "    return cx.Model(drift, diffusion, lambda t, x, a: x, 0.3, [1], [[0.25]], args=p)\n"
    )
    config = '[model]\npython = "users_own_model:make"\n' + CONFIG[CONFIG.index("[parameters]") :]
    result = run(FILTER, "--set", "rate=1/4", config=config)
    assert result.log_likelihood == pytest.approx(exact(TS, YS, rate=0.25)[1], abs=2e-6)
    assert list(written()) == ["day", "x1", "x1_sd"]
    assert "no function `mak`" in run(FILTER, config=config.replace(":make", ":mak")).err
    assert "cannot import" in run(FILTER, config=config.replace("_own", "")).err


def test_float32_is_close_and_leaves_the_setting_alone(run):
    config = CONFIG.replace("rtol = 1e-9", "")
    assert run(FILTER, "--float32", "--out", "out.npz", config=config).code == 0
    assert written("out.npz")["x"].dtype == np.float32 and jax.config.x64_enabled
    np.testing.assert_allclose(written("out.npz")[["x", "x_sd"]], exact(TS, YS)[0], atol=1e-3)


def test_compare_scores_methods_against_a_reference(run):
    config = CONFIG + '[compare]\nreference = { name = "grid", bounds = [-6, 6], points = 100 }'
    result = run("compare model.toml --paths 200 --out out.csv", config=config)
    method, grid = written().itertuples()
    assert method.rmse_reference < 1e-3 and method.failed == grid.failed == 0
    spread = np.sqrt(np.mean(exact(TS, np.zeros(12))[0][:, 1] ** 2))
    assert grid.rmse_signal == pytest.approx(spread, rel=0.07)
    row = rf"Grid filter +--- +{grid.rmse_signal:.5f} \({grid.rmse_signal_se:.5f}\)"
    assert re.search(row, result.out) and "Failed" not in result.out
    assert Path("model.png").read_bytes().startswith(b"\x89PNG")
    assert "Grid filter: backend xla" in result.err and "backend" not in result.out
    assert re.search("Tracking, order 1: backend (xla|kernel)", result.err)

    result = run("compare model.toml --paths 200 --figure alone.pdf --quiet")
    assert not result.err
    assert f"{method.rmse_signal:.5f}" in result.out and "reference" not in result.out
    assert Path("alone.pdf").read_bytes().startswith(b"%PDF")


def test_the_table_averages_each_paths_rmse_and_counts_failures():
    board = Scoreboard(np.zeros((3, 2, 1)))
    board.add("exact", np.ones((3, 2, 1)), is_reference=True)
    board.add("rough", np.array([[1, 7], [1, np.nan], [-1, -1]])[..., None], is_reference=False)
    rough = board.frame().iloc[0]
    assert (rough.rmse_signal, rough.rmse_signal_se, rough.failed) == (3, pytest.approx(2), 1)
    assert rough.rmse_reference == pytest.approx((np.sqrt(18) + 2) / 2)
    assert re.search(r"Failed paths\n-+\nrough .* 3.00000 \(2.00000\) +1\n", board.text())


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("filter model.toml data.csv --out data.csv", "is an input"),
        ("filter model.toml data.csv --out link.csv", "is an input"),
        ("fit model.toml data.csv --out ./model.toml", "is an input"),
        (f"{FILTER} --save-state out.csv", "Two outputs"),
        (f"{FILTER} --out out.xlsx", "End it in .csv"),
        (f"{FILTER} --plot nowhere/plot.png", "folder does not exist"),
        (f"{FILTER} --set rat=1", "Did you mean 'rate'"),
        (f"{FILTER} --step 2", "--forecast"),
        (f"{FILTER} --estimates data.csv", "not from `cumulax fit`"),
        (f"{FILTER} --processes 2", "together"),
        (f"{FILTER} --devices 999", "JAX finds"),
        ("filter model.toml absent.csv --out out.csv", "absent.csv: No such file"),
        ("filter absent.toml data.csv --out out.csv", "cumulax examples"),
        ("filter data.csv model.toml --out out.csv", "not valid TOML"),
        ("fit model.toml data.csv --out fit.json", "no free parameter"),
        ("compare model.toml --paths 2000000", "limit"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_lost(run, command, message):
    Path("out.csv").write_text("old")
    jax.devices()
    Path("link.csv").symlink_to("data.csv")
    result = run(command)
    assert result.code == 2 and message in result.err and "Traceback" not in result.err
    assert Path("out.csv").read_text() == "old" and written("data.csv").equals(DATA)


def test_a_failed_path_is_an_error_in_the_files_terms(run):
    config, data = CONFIG + 'time_unit = "day"', DATA.assign(day=DATES)
    result = run(FILTER, "--set", "rate=-1000", config=config, data=data)
    assert result.code == 1 and "2020-02-26" in result.err and "cx." not in result.err
    assert not Path("out.csv").exists()


def test_an_interrupted_write_leaves_the_old_file(run, monkeypatch):
    def interrupted(frame, path, **_):
        Path(path).write_text("half")
        raise KeyboardInterrupt

    Path("out.parquet").write_text("old")
    monkeypatch.setattr(pd.DataFrame, "to_parquet", interrupted)
    assert run(FILTER, "--out", "out.parquet").code == 130
    assert Path("out.parquet").read_text() == "old" and len(list(Path().iterdir())) == 3


def test_examples_are_copied_but_never_over_an_edit(run):
    assert "ait_sahalia.toml" in run("examples").out
    assert run("examples mine").code == 0
    assert Path("mine/nile.toml").read_bytes() == (EXAMPLES / "nile.toml").read_bytes()
    Path("mine/nile.toml").write_text("edited")
    assert "was kept" in run("examples mine").out and Path("mine/nile.toml").read_text() == "edited"


def test_the_nile_example_gives_the_published_values(run):
    nile = pytest.importorskip("statsmodels.datasets.nile").load().data
    result = run("filter", EXAMPLES / "nile.toml", "data.csv", "--out", "out.csv", data=nile)
    assert result.log_likelihood == -641.585578
    np.testing.assert_allclose(written().iloc[-1], [1970, 798.3703, 63.4993], atol=5e-5, rtol=0)


def test_the_module_runs_as_a_program():
    command = [sys.executable, "-m", "cumulax", "--version"]
    assert subprocess.check_output(command, text=True) == f"cumulax {cx.__version__}\n"


def test_compare_refuses_a_method_before_it_runs_any(run):
    grid = '{ name = "grid", bounds = [[0, 1], [0, 1]], points = 20 }'
    found = run("compare model.toml", config=CONFIG + f"[compare]\nmethods = [{{}}, {grid}]")
    assert found.code == 2 and "is for 2 states" in found.err and "Running" not in found.err


def test_each_term_has_the_command_lines_words_and_a_users_text_keeps_its_own():
    assert set(wording.TERMS) == set(Term)
    error = ValueError(Words("The column `start` is empty. Leave out ", Term.START, "."))
    assert str(error).endswith("out `start`.")
    assert wording.Wording()(error) == "The column `start` is empty. Leave out --state."


@pytest.mark.parametrize("remedy", Remedy, ids=lambda remedy: remedy.name)
def test_no_remedy_speaks_of_python(remedy):
    sentence = wording.REMEDIES.get(remedy, remedy.value)
    assert not re.search(r"cx\.|np\.|jax|diffrax|\w=|`start`|NaN", sentence)


def test_an_outlier_is_placed_by_series_date_and_column(run):
    config = CONFIG.replace('observation = ["x"]', 'observation = ["x", "x"]')
    config += 'time_unit = "day"\nseries = "who"\nobserved = ["0 * y", "y"]'
    parts = DATA.assign(who="a"), DATA.assign(who="b", y=np.where(TS == 4, -999, YS))
    result = run(FILTER, config=config, data=pd.concat(parts).assign(day=DATES.append(DATES)))
    assert result.code == 0 and "in series 'b' at day 2020-02-29 in column 'y'" in result.err
    assert "`missing` in [data]" in result.err and "cx." not in result.err


def test_fit_checks_its_result_in_the_files_terms(run):
    config = CONFIG.replace("rate = 0.5", "rate = { start = 0.5, lower = 0.1, upper = 2 }")
    data = DATA.assign(y=np.where(TS == 4, -99, YS))
    result = run("fit model.toml data.csv --out fit.json", config=config, data=data)
    notes = " ".join(json.loads(Path("fit.json").read_text())["notes"])
    for text in (result.err, notes, " ".join(result.out.split())):
        assert "at day 4 (data.csv, line 6):" in text and "`missing` in [data]" in text


def test_fit_adds_profile_intervals(run):
    config = CONFIG.replace("sigma = 0.8", "sigma = { start = 3.0, lower = 0.1 }")
    command = "fit model.toml data.csv --out fit.json --set rate=1"
    result = run(command, "--profile", "--level", 0.9, "--plot", "profile.png", config=config)
    fit = json.loads(Path("fit.json").read_text())
    ends = fit["parameters"]["sigma"]["profile"]["interval"]
    falls = [fit["log_likelihood"] - exact(TS, YS, 1.0, end)[1] for end in ends]
    np.testing.assert_allclose(falls, 1.3528, atol=2e-3)
    assert f"sigma  {ends[0]:.5g} to {ends[1]:.5g}" in result.out and Path("profile.png").exists()
    assert cx.load_fit("fit.json").params == {
        "rate": 1.0,
        "sigma": fit["parameters"]["sigma"]["estimate"],
    }
    assert "no free parameter" in run(command, "--profile", "rate", config=config).err
    assert "Add --profile" in run(command, "--level", 0.9, config=config).err


def test_an_input_may_be_missing_where_nothing_reads_it(run):
    config = CONFIG.replace("noise = 0.3", 'noise = "bar"') + 'inputs = ["bar", "unused"]'
    data = DATA.assign(bar=np.where(np.isnan(YS), np.nan, 0.3), unused=np.nan)
    result = run(FILTER, config=config, data=data)
    assert result.log_likelihood == pytest.approx(exact(TS, YS)[1], abs=2e-6)
    in_drift = config.replace("-rate * x", "bar - x")
    for refused in (
        run(FILTER, config=in_drift, data=data),
        run(FILTER, config=config, data=data.fillna({"y": 0})),
    ):
        assert refused.code == 2 and re.search("line 4, column 'bar'.*`fill = ", refused.err)


def test_a_draft_is_as_private_as_the_file_that_it_replaces(run, monkeypatch):
    modes, fsync = [], os.fsync
    monkeypatch.setattr(
        os, "fsync", lambda file: (modes.append(os.fstat(file).st_mode), fsync(file))
    )
    for name in ("out.parquet", "state"):
        Path(name).touch(0o600)
    assert run(FILTER, "--out", "out.parquet", "--save-state", "state").code == 0
    modes += [Path(name).stat().st_mode for name in ("out.parquet", "state")]
    assert len(modes) == 4 and {mode & 0o777 for mode in modes} == {0o600}
    assert run(FILTER).code == 0
    assert Path("out.csv").stat().st_mode == Path("data.csv").stat().st_mode


def test_smoothing_is_shared_among_the_devices(run, monkeypatch):
    results, smooth = [], cx.smooth
    monkeypatch.setattr(cx, "smooth", lambda *a, **k: results.append(smooth(*a, **k)) or results[0])
    data = pd.concat([DATA.assign(who="a"), DATA.assign(who="b", y=-YS)])
    found = run(FILTER, "--smooth", "--devices", 2, config=CONFIG + 'series = "who"', data=data)
    assert found.code == 0 and len(results[0].mean.devices()) == 2
    moments = np.vstack([exact(TS, ys, past_only=False)[0] for ys in (YS, -YS)])
    np.testing.assert_allclose(written()[["x", "x_sd"]], moments, atol=1e-4)


@pytest.mark.parametrize(
    ("environment", "own"),
    [
        ({"SLURM_LOCALID": "0"}, [0, 1, 2, 3]),
        ({"SLURM_LOCALID": "1", "CUDA_VISIBLE_DEVICES": "0,1,2,3,4,5,6,7"}, [4, 5, 6, 7]),
        ({"SLURM_LOCALID": "1", "CUDA_VISIBLE_DEVICES": "4,5,6,7"}, [0, 1, 2, 3]),
        ({"OMPI_COMM_WORLD_LOCAL_RANK": "1"}, [4, 5, 6, 7]),
        ({"SLURM_LOCALID": "0", "JAX_LOCAL_DEVICE_IDS": "2,3,4,5"}, None),
        ({}, None),
    ],
)
def test_a_process_under_a_cluster_manager_claims_its_devices(run, monkeypatch, environment, own):
    calls = []
    jax.devices()
    monkeypatch.setattr(os, "environ", environment)
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **keys: calls.append(keys))
    run("filter model.toml absent.csv --out out.csv --distributed --devices 4")
    assert calls == [{"local_device_ids": own}]


def test_a_cut_off_file_in_the_cache_is_replaced(tmp_path):
    (tmp_path / "model.toml").write_text(CONFIG)
    DATA.to_csv(tmp_path / "data.csv")
    settings = {
        "XDG_CACHE_HOME": str(tmp_path),
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cumulax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "PYTHONPATH": str(Path(cx.__file__).parents[1]),
    }

    def warnings_of_a_run():
        command, environment = (
            [sys.executable, "-m", "cumulax", *FILTER.split()],
            os.environ | settings,
        )
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, check=True
        )
        return done.stderr.count(b"warning")

    warnings_of_a_run()
    entries = list((tmp_path / "cumulax").glob("*-cache"))
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:100])
    assert warnings_of_a_run() == 0
    assert entries and all(entry.stat().st_size > 100 for entry in entries)
