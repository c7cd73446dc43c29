"""Filter or smooth a data file, and write each state's mean and standard deviation."""

import argparse
import math
import re
from pathlib import Path

import numpy as np

import cumulax as cx

from ..._config.build import make_data, make_method, make_model, state_names
from ..._tables.dataset import Dataset, read_dataset
from ..._tables.write import TABLES
from ..._text import limits
from ..._text.spelling import quoted
from .. import resume, runtime
from ..moments import forecast_track, later_rows, posterior_track, track_frame
from ..options import add_data_options, add_model_options, load, whole_number
from ..output import FIGURES, check_outputs, is_writer, save_table, say, shows_progress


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
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw a .png, .pdf or .svg")
    parser.add_argument("--save-state", type=Path, metavar="FILE", help="store the last state")
    parser.add_argument("--state", type=Path, metavar="FILE", help="go on from a stored state")


def run(options: argparse.Namespace) -> None:
    config, values = load(options)
    _check_options(options)
    if options.state:
        start, dataset, before = resume.load(options.state, options.data, config)
    else:
        start, dataset = None, read_dataset(options.data, config.data)
    later = None
    if options.forecast:
        size = options.forecast * len(dataset.rows.lengths)
        limits.check(size, limits.ROWS, "Rows to forecast", "Lower --forecast.")
        later = later_rows(dataset, options.forecast, options.step)
    model = make_model(config, values, config.method, dataset.clock)
    data = make_data(dataset, config.data, before if options.state else model.t0)
    method, keywords = make_method(config.method)

    try:
        post = cx.filter(
            model,
            data,
            method,
            start=start,
            progress=shows_progress(options),
            devices=runtime.devices(options),
            **keywords,
        )
        shown = cx.smooth(model, data, method, **keywords) if options.smooth else post
    except cx.FilterError as error:
        raise cx.FilterError(f"{error}{_in_file_terms(str(error), dataset)}") from None
    tracks = [posterior_track("smoothed" if options.smooth else "filtered", shown, dataset.rows)]
    if later is not None:
        tracks.append(forecast_track(model, post, dataset, later))

    states = state_names(config, model)
    save_table(track_frame(tracks, dataset, config.data, states), options.out)
    if options.plot and is_writer():
        from ..figures import draw_tracks

        draw_tracks(options.plot, config, dataset, states, tracks)
    # The state comes last: if anything fails, the same command can be run again.
    if options.save_state and is_writer():
        resume.save(options.save_state, post.state, dataset, config)
    missing = int(np.isnan(dataset.values).sum())
    series = "" if dataset.labels is None else f" in {len(dataset.labels):,} series"
    say(f"Read {len(dataset.values):,} rows{series}, with {missing:,} missing values")
    say(f"log-likelihood: {np.asarray(post.log_likelihood, float).sum():.6f}")
    written = filter(None, [options.out, options.plot, options.save_state])
    say(f"Wrote {', '.join(map(str, written))}")


def _check_options(options: argparse.Namespace) -> None:
    inputs = options.config, options.data, options.estimates
    outputs = [(options.out, TABLES), (options.plot, FIGURES)]
    # A new state may take the old one's place, which is what a stream is for.
    check_outputs([*outputs, (options.save_state, ())], *inputs)
    check_outputs(outputs, options.state)
    if options.smooth and options.state:
        raise ValueError("--smooth needs the whole series. Give all its rows, and no --state.")
    if options.step is not None and not (options.forecast and 0 < options.step < math.inf):
        raise ValueError("--step spaces the rows of --forecast. Give both, with a step above 0.")


def _in_file_terms(message: str, dataset: Dataset) -> str:
    """The library counts paths from 0 and knows no dates."""
    notes = ""
    if dataset.labels is not None and (path := re.search(r"on path (\d+)", message)):
        notes += f" Path {path[1]} is the series {quoted(str(dataset.labels[int(path[1])]))}."
    if dataset.clock and (time := re.search(r"at t = (-?[\d.]+(?:e[-+]\d+)?)", message)):
        date = dataset.clock.dates(np.array([float(time[1])]))[0]
        notes += f" That time is {date.round('s')}."
    return notes
