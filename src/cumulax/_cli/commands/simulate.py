"""Simulate the signal and its observations, and write a file that `filter` and `fit` read."""

import argparse
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import cumulax as cx

from ..._common.text import limits
from ..._config.build import make_model, state_names
from ..._config.settings import Config
from ..._problem.labels.clock import Clock
from ..._problem.labels.frame import make_frame
from ..._problem.model import AbstractModel
from ..._tables.write import TABLES
from ..options import add_model_options, add_simulation_options, load
from ..output import check_outputs, save_table, say


def add_options(parser: argparse.ArgumentParser) -> None:
    add_model_options(parser)
    parser.add_argument(
        "--out", type=Path, required=True, metavar="FILE", help="a .csv, .npz or .parquet file"
    )
    add_simulation_options(parser)


def run(options: argparse.Namespace) -> None:
    config, values = load(options)
    check_outputs([(options.out, TABLES)], options.config, options.estimates)
    model, signal, data = draw(config, values, options.paths, options.seed)
    settings, (paths, rows, _) = config.data, signal.shape

    if settings.row_number and not np.array_equal(data.ts, np.arange(rows)):
        raise ValueError(
            f"{config.path}: `row_number` would read these times as 0, 1, 2, ... Set `start = 0` "
            "and `step = 1` in [simulate]."
        )

    observed = np.asarray(data.values)
    if settings.kind != "samples":
        first = 0.0 if settings.kind == "path" else np.nan
        observed = np.pad(observed, ((0, 0), (1, 0), (0, 0)), constant_values=first)
    if settings.kind == "path":
        observed = observed.cumsum(axis=1)
    if observed.shape[-1] != len(settings.observed):
        raise ValueError(f"The model has {observed.shape[-1]} sensors. Name each in data.observed.")

    times, clock = np.tile(data.ts, paths), config_clock(config)
    columns: list[tuple[str, Any]] = [(settings.time, clock.dates(times) if clock else times)]
    if settings.time_of_day is not None:
        if clock is None:
            raise ValueError(f"{config.path}: to simulate dates, set `origin` and `time_unit`.")
        dates = clock.dates(times)
        columns = [(settings.time, dates.date), (settings.time_of_day, dates.time)]
    if settings.series is not None or paths > 1:
        columns.append((settings.series or "path", np.repeat(np.arange(paths), rows)))
    columns += zip(settings.observed, observed.reshape(paths * rows, -1).T, strict=True)
    columns += [(text, np.tile(data.inputs[name], paths)) for name, text in settings.inputs.items()]
    taken = {name for name, _ in columns}
    # The same config must select every row that is written.
    kept = {name: wanted[0] for name, wanted in settings.where.items() if name not in taken}
    columns += kept.items()
    taken |= kept.keys()
    names = [f"{name}_signal" if name in taken else name for name in state_names(config, model)]
    columns += zip(names, signal.reshape(paths * rows, -1).T, strict=True)
    save_table(make_frame(columns), options.out)
    say(f"Wrote {paths:,} path{'s' * (paths > 1)} of {rows:,} times to {options.out}")


def config_clock(config: Config) -> Clock | None:
    """Simulated times are dates where the config says when time 0 is, and in what unit it runs."""
    origin, unit = config.data.origin, config.data.time_unit
    return Clock(pd.Timestamp(origin), unit) if origin and unit else None


def draw(
    config: Config, values: dict[str, float], paths: int | None, seed: int | None
) -> tuple[AbstractModel, np.ndarray, Any]:
    """The model, and a batch of signals with their data, as [simulate] describes them."""
    settings = config.simulate
    if settings is None:
        raise ValueError(
            f"{config.path} does not say which times to simulate. Add a table [simulate], with "
            "such keys as `end = 10.0` and `step = 0.01`."
        )
    for name in config.data.inputs:
        if name not in settings.inputs:
            raise ValueError(
                f"{config.path} does not say what the input {name!r} is in a simulation. Give it "
                f'in [simulate], as in `inputs = {{ {name} = "sin(t)" }}`.'
            )
    paths = paths or settings.paths
    width = max(len(config.model.states), 1) + len(config.data.observed)
    limits.check(
        paths * (settings.steps + 1) * width,
        limits.VALUES,
        "Values to simulate (paths × times × states and sensors)",
        "Use fewer paths or times.",
    )
    ts = np.linspace(settings.start, settings.end, settings.steps + 1)
    # A step of 0.1 should give 0.3, not 0.30000000000000004.
    ts[1:-1] = ts[1:-1].round(11 - int(np.floor(np.log10(ts[1] - ts[0]))))
    model = make_model(config, values, clock=config_clock(config))
    signal, data = cx.simulate(
        model,
        ts,
        key=jax.random.key(settings.seed if seed is None else seed),
        paths=paths,
        kind="increments" if config.data.kind == "path" else config.data.kind,
        substeps=settings.substeps,
        inputs={name: each({"t": ts}) + 0 * ts for name, each in settings.inputs.items()},
        hold=config.data.hold,
    )
    return model, np.asarray(signal), data
