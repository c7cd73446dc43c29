"""Filter or smooth a data file, and write each state's mean and standard deviation."""

import argparse
import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import cumulax as cx

from ..._common.text import limits
from ..._config.build import make_method, make_model, state_names
from ..._config.settings import MAX_SEED
from ..._problem.labels.rows import shared_if_equal
from ..._tables.batch import make_data
from ..._tables.dataset import Dataset, read_dataset
from ..._tables.write import TABLES
from ..._tasks.forecast import Forecast, jump_reads, without_jump
from .. import resume, runtime
from ..options import add_data_options, add_model_options, load, whole_number
from ..output import FIGURES, check_outputs, is_writer, one_table, save_table, say, shows_progress


def add_options(parser: argparse.ArgumentParser) -> None:
    add_model_options(parser)
    add_data_options(parser, "a .csv, .npz or .parquet file")
    parser.add_argument(
        "--smooth", action="store_true", help="write each state given all the data, later rows too"
    )
    parser.add_argument(
        "--forecast", type=whole_number(limits.ROWS), metavar="N", help="add N rows of forecasts"
    )
    parser.add_argument(
        "--step", type=float, help="between those, in the model's time (default: as in the data)"
    )
    parser.add_argument(
        "--quantiles",
        type=_probability,
        nargs="+",
        default=[],
        metavar="Q",
        help="add their columns",
    )
    parser.add_argument("--fitted", action="store_true", help="add each sensor's fitted values")
    parser.add_argument(
        "--draws",
        type=Path,
        metavar="FILE",
        help="write paths given all the data, or of --forecast",
    )
    parser.add_argument(
        "--count", type=whole_number(limits.PATHS), default=100, help="how many of those to draw"
    )
    parser.add_argument("--seed", type=whole_number(MAX_SEED, 0), default=0, help="of the draws")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw a .png, .pdf or .svg")
    parser.add_argument(
        "--densities",
        type=Path,
        metavar="FILE",
        help="draw each state's filtered density over time",
    )
    parser.add_argument("--save-state", type=Path, metavar="FILE", help="store the last state")
    parser.add_argument("--state", type=Path, metavar="FILE", help="go on from a stored state")


def _probability(text: str) -> float:
    if not 0 < (level := float(text)) < 1:
        raise argparse.ArgumentTypeError(f"give a probability between 0 and 1, not {text!r}")
    return level


def run(options: argparse.Namespace) -> None:
    config, values = load(options)
    _check_options(options)
    if options.state:
        start, dataset, before = resume.load(options.state, options.data, config)
    else:
        start, dataset = None, read_dataset(options.data, config.data)
    options.wording.dataset = dataset
    if options.draws:
        rows = (
            options.forecast * len(dataset.rows.lengths)
            if options.forecast
            else len(dataset.values)
        )
        limits.check(options.count * rows, limits.ROWS, "Rows to draw", "Lower --count.")
    if options.forecast:
        size = options.forecast * len(dataset.rows.lengths)
        limits.check(size, limits.ROWS, "Rows to forecast", "Lower --forecast.")
        # This refuses a series with no spacing, before the work starts.
        dataset.labels.later(1, options.step)
    model = make_model(config, values, config.method, dataset.clock)
    data = make_data(dataset, config.data, before if options.state else model.t0)
    options.wording.data = data
    method, keywords = make_method(config.method)
    steps = dict(keywords)
    keywords |= {"devices": runtime.devices(options), "fitted": options.fitted}

    ranks: Any = "all" if options.densities else 2
    progress = shows_progress(options)
    post = cx.filter(
        model, data, method, cumulants=ranks, start=start, progress=progress, **keywords
    )
    results: list[cx.Posterior | Forecast] = [post]
    if options.smooth:
        results = [cx.smooth(model, data, method, **keywords)]
    key, drawn = jax.random.key(options.seed), None
    if options.draws and not options.forecast:
        drawn = cx.sample_posterior(model, data, method, key=key, count=options.count, **steps)
    if options.forecast:
        # Held at its last value, a dose would be given again at every row.
        skips_jump = jump_reads(model, dict(dataset.inputs), list(dataset.inputs))
        inputs = _held_inputs(dataset, options.forecast, skips_jump)
        model = without_jump(model) if skips_jump else model
        ahead = cx.forecast(model, post, None, inputs, rows=options.forecast, step=options.step)
        results.append(ahead)
        drawn = ahead.sample(key, options.count) if options.draws else None

    states = state_names(config, model)

    def table(quantiles: Sequence[float]) -> pd.DataFrame:
        frames = [result.to_frame(states, quantiles=quantiles) for result in results]
        return one_table(frames, dataset.labels)

    save_table(table(list(dict.fromkeys(options.quantiles))), options.out)
    if drawn is not None:
        save_table(one_table([drawn.to_frame(states)], dataset.labels), options.draws)
    if options.plot and is_writer():
        from ..figures import BAND, draw_states

        title = ("smoothed" if options.smooth else "filtered") + " and forecast" * len(results[1:])
        draw_states(options.plot, config, dataset, states, table(BAND), title)
    if options.densities and is_writer():
        from ..figures import draw_densities

        draw_densities(options.densities, post, states, dataset.labels)
    # The state comes last: if anything fails, the same command can be run again.
    if options.save_state and is_writer():
        resume.save(options.save_state, post.state, dataset, config)
    missing = int(np.isnan(dataset.values).sum())
    series = "" if dataset.labels.series is None else f" in {len(dataset.rows.lengths):,} series"
    limited = (
        "" if dataset.censored is None else f" and {np.count_nonzero(dataset.censored):,} censored"
    )
    say(f"Read {len(dataset.values):,} rows{series}, with {missing:,} missing{limited} values")
    say(f"log-likelihood: {np.asarray(post.log_likelihood, float).sum():.6f}")
    written = filter(
        None, [options.out, options.draws, options.plot, options.densities, options.save_state]
    )
    say(f"Wrote {', '.join(map(str, written))}")


def _check_options(options: argparse.Namespace) -> None:
    inputs = options.config, options.data, options.estimates
    outputs = [
        (options.out, TABLES),
        (options.draws, TABLES),
        (options.plot, FIGURES),
        (options.densities, FIGURES),
    ]
    # A new state may take the old one's place, which is what a stream is for.
    check_outputs([*outputs, (options.save_state, ())], *inputs)
    check_outputs(outputs, options.state)
    if options.smooth and options.state:
        raise ValueError("--smooth needs the whole series. Give all its rows, and no --state.")
    if options.draws and options.state and not options.forecast:
        raise ValueError("--draws needs the whole series. Give all its rows, and no --state.")
    if options.densities and (options.state or options.save_state):
        raise ValueError(
            "--densities needs more than a stored state holds. Give all the rows, and neither "
            "--state nor --save-state."
        )
    if options.step is not None and not (options.forecast and 0 < options.step < math.inf):
        raise ValueError("--step spaces the rows of --forecast. Give both, with a step above 0.")


def _held_inputs(dataset: Dataset, rows: int, skips_jump: bool) -> dict[str, np.ndarray]:
    if dataset.inputs:
        warnings.warn(
            f"The forecast {'makes no jump and ' * skips_jump}holds each input at its last value. "
            "To plan otherwise, add rows with the inputs and no observations to the file.",
            stacklevel=1,
        )
    return {
        name: shared_if_equal(np.repeat(column[dataset.rows.last, None], rows, axis=1))
        for name, column in dataset.inputs.items()
    }
