"""Simulate, run several methods and a reference, print a table of errors and draw a figure."""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
from tqdm import tqdm

import cumulax as cx

from ..._common.text import limits
from ..._config.build import make_method, make_model, state_names
from ..._config.model import Coordinates
from ..._config.settings import MethodConfig
from ..._tables.write import TABLES
from ..._tasks.diagnostics.report import findings, gather
from ..._tasks.driver.launch import rehearse
from ..._tasks.driver.result import suited
from .. import runtime
from ..options import add_model_options, add_simulation_options, load, whole_number
from ..output import FIGURES, check_outputs, is_writer, save_table, say, shows_progress
from ..scores import Scoreboard
from .simulate import config_clock, draw


def add_options(parser: argparse.ArgumentParser) -> None:
    add_model_options(parser)
    add_simulation_options(parser)
    parser.add_argument(
        "--particles",
        type=whole_number(limits.PARTICLES),
        nargs="?",
        const=MethodConfig.count,
        metavar="N",
        help="use a particle filter as the reference (N is the paper's 5,000 unless given)",
    )
    parser.add_argument(
        "--figure", type=Path, metavar="FILE", help="default: the config's name with .png, here"
    )
    parser.add_argument("--out", type=Path, metavar="FILE", help="also write the table to a file")


def run(options: argparse.Namespace) -> None:
    config, values = load(options)
    figure = options.figure or Path(f"{options.config.stem}.png")
    check_outputs([(figure, FIGURES), (options.out, TABLES)], options.config, options.estimates)
    reference = config.compare.reference
    if options.particles:
        reference = MethodConfig("particles", count=options.particles)
    methods = [*filter(None, [reference]), *config.compare.methods]

    models = [make_model(config, values, each, config_clock(config)) for each in methods]
    for settings, model in zip(methods, models, strict=True):
        rehearse(model, make_method(settings)[0], config.data.inputs)

    paths = options.paths or config.compare.paths
    model, signal, data = draw(config, values, paths, options.seed)
    board = Scoreboard(signal)
    progress = shows_progress(options)
    with tqdm(methods, unit="method", leave=False, disable=not progress) as bar:
        for settings, own_model in zip(bar, models, strict=True):
            label = _label(settings, config.model.coordinates)
            bar.set_description(label)
            if not (progress or options.quiet) and is_writer():
                print(f"Running: {label}", file=sys.stderr, flush=True)
            method, keywords = make_method(settings)
            post = cx.filter(
                own_model,
                data,
                method,
                cumulants=1,
                log_likelihood=False,
                throw=False,
                progress=progress,
                devices=runtime.devices(options),
                **keywords,
            )
            if not options.quiet and is_writer():
                reason = f" ({post.backend_reason})" if post.backend_reason else ""
                tqdm.write(f"{label}: backend {post.backend}{reason}", file=sys.stderr)
            problems = findings(
                own_model,
                data,
                method,
                gather(own_model, data, post.state, cornered=post._cornered),
            )
            if failure := post.result.finding():
                problems.insert(0, suited(failure, own_model, method))
            if problems:
                warnings.warn(cx.AccuracyWarning(f"{label}:", *problems), stacklevel=1)
            board.add(label, np.asarray(post.mean), is_reference=settings is reference)
    if not any(np.isfinite(entry.from_signal).any() for entry in board.entries):
        raise cx.FilterError("Every method failed on every path, for the reasons above.")

    say(
        f"{options.config.name}: root mean square error over {len(data.ts):,} times, averaged over "
        f"{paths:,} path{'s' * (paths > 1)}.\nStandard errors across paths are in parentheses.\n"
    )
    say(board.text())
    if options.out:
        save_table(board.frame(), options.out)
    if is_writer():
        from ..figures import draw_comparison

        draw_comparison(figure, data.ts, board, state_names(config, model)[0])
    say(f"\nFigure: {figure}")


def _label(method: MethodConfig, model_coordinates: Coordinates | None) -> str:
    if method.label is not None:
        return method.label
    if method.name == "grid":
        return "Grid filter"
    if method.name == "particles":
        return f"Particle filter ({method.count:,})"
    size = f" of {method.components}" * (method.name == "mixture")
    label = f"{method.name.capitalize()}{size}, order {method.order}"
    coordinates = method.coordinates or model_coordinates
    if coordinates is None or not any(coordinates):
        return label
    return f"{label}, {'in logs' if coordinates.logs else 'own coordinates'}"
