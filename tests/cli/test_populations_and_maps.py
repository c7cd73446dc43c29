"""Random effects, NONMEM files, discrete models and draws on the command line."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from test_command_line import EXAMPLES, run, written  # noqa: F401

CONFIG = """\
[model]
states = ["gut", "body"]
drift = ["0", "0"]
diffusion = [[0], [0]]
jump = ["gut + AMT1", "body + AMT2"]
observation = ["(gut + body) / 10 - size"]
noise = 0.2
x0 = [0.0, 0.0]

[parameters]
size = { start = 0.0, effect_sd = 1.0 }

[data]
kind = "samples"
format = "nonmem"
"""
SIZES = np.array([0.3, 1.9, 1.0, -0.4, 0.7])
ROWS = [(0, 10, 1, 0), (1, 20, 2, 0), (2, 0, 2, 2.9), (3, 0, 2, 3.1)]
TRIAL = pd.DataFrame(
    [(f"s{k}", t, amt, cmt, dv - size) for k, size in enumerate(SIZES) for t, amt, cmt, dv in ROWS],
    columns=["ID", "TIME", "AMT", "CMT", "DV"],
)
FIT = "fit model.toml data.csv --out fit.json"


def test_a_population_from_event_records(run):  # noqa: F811
    more = ["--individual", "own.csv", "--states", "out.csv", "--check", "check.png"]
    assert run(FIT, *more, config=CONFIG, data=TRIAL).code == 0
    found = json.loads(Path("fit.json").read_text())["parameters"]
    assert found["size"]["estimate"] == pytest.approx(SIZES.mean(), abs=0.01)
    assert found["sd(size)"]["estimate"] == pytest.approx((SIZES.var() - 0.02) ** 0.5, abs=0.01)
    shrunk = SIZES.mean() + (SIZES - SIZES.mean()) * (1 - 0.02 / SIZES.var())
    np.testing.assert_allclose(written("own.csv")["size"], shrunk, 0, 0.01)
    np.testing.assert_allclose(written().body[:4], [0, 0, 20, 20])
    assert Path("check.png").stat().st_size
    typical = run(
        "filter model.toml data.csv --out out.csv --estimates fit.json", config=CONFIG, data=TRIAL
    )
    assert typical.code == 0 and "typical values" in typical.err


def test_separate_fits_and_a_prior(run):  # noqa: F811
    plain = CONFIG.replace(", effect_sd = 1.0", "")
    assert run("fit model.toml data.csv --out out.csv --each", config=plain, data=TRIAL).code == 0
    np.testing.assert_allclose(written()["size"], SIZES, 0, 2e-3)
    np.testing.assert_allclose(written().size_se, 0.02**0.5, 1e-3)
    run(FIT, config=plain + '[fit]\nlog_prior = "-125 * size^2"\n', data=TRIAL)
    found = json.loads(Path("fit.json").read_text())["parameters"]["size"]
    assert found["estimate"] == pytest.approx(SIZES.mean() / 2, abs=1e-4)


def test_no_dose_is_lost_in_silence(run):  # noqa: F811
    ended = run(FIT, config=CONFIG.replace(" + AMT2", ""), data=TRIAL)
    assert ended.code == 2 and "read AMT2" in ended.err


def test_a_map_is_simulated_forecast_and_drawn(run):  # noqa: F811
    config = (EXAMPLES / "ricker.toml").read_text()
    assert run("simulate model.toml --out counts.csv", config=config).code == 0
    more = [
        "--forecast",
        "2",
        "--quantiles",
        "0.05",
        "0.95",
        "--fitted",
        "--draws",
        "draws.csv",
        "--count",
        "2000",
    ]
    assert run("filter model.toml counts.csv --out out.csv", *more, config=config).code == 0
    table, signal, draws = written(), written("counts.csv")["size"], written("draws.csv")
    inside = (table["size_q0.05"][:61] < signal) & (signal < table["size_q0.95"][:61])
    assert 0.78 < inside.mean() < 1
    first = draws[draws.time == 61]
    assert first["size"].mean() == pytest.approx(table["size"][61], rel=0.02)
    assert first.y_drawn.quantile(0.95) == pytest.approx(table["y_forecast_q0.95"][61], abs=2)
