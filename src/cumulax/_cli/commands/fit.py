"""Estimate the free parameters by maximum likelihood, and write them as JSON."""

import argparse
import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

import cumulax as cx

from ..._common.text import limits
from ..._common.text.spelling import quoted, suggest
from ..._config.build import free_parameters, make_method, make_model, state_names
from ..._config.settings import FitConfig
from ..._problem.model import AbstractModel
from ..._tables.batch import make_data
from ..._tables.dataset import read_dataset
from ..._tables.write import TABLES
from ..._tasks.fit import stored
from ..._tasks.fit.each import Fits
from ..._tasks.fit.result import Fit, origin_of
from .. import runtime
from ..options import add_data_options, add_model_options, load, whole_number
from ..output import (
    FIGURES,
    check_outputs,
    is_writer,
    one_table,
    save_table,
    say,
    shows_progress,
)

_EXTRAS = {
    "individual": "write each series' own parameters",
    "states": "write each series' smoothed states at those",
    "check": "draw the data's percentiles over those of data simulated from the fit",
}
# So many replicates of the data give the bands of --check.
_REPLICATES = 200


def add_options(parser: argparse.ArgumentParser) -> None:
    add_model_options(parser)
    add_data_options(parser, "a .json file, or with --each a table")
    parser.add_argument(
        "--steps", type=whole_number(limits.FIT_STEPS), default=1000, help="the most to take"
    )
    parser.add_argument(
        "--profile",
        nargs="*",
        action="extend",
        metavar="NAME",
        help="add intervals from the profile likelihoods of these parameters, or of all",
    )
    parser.add_argument("--level", type=float, help="of those intervals (default: 0.95)")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw those profiles")
    parser.add_argument("--each", action="store_true", help="fit each series by itself")
    for flag, words in _EXTRAS.items():
        parser.add_argument(f"--{flag}", type=Path, metavar="FILE", help=words)


def run(options: argparse.Namespace) -> None:
    config, values = load(options, with_effects=True)
    check_outputs(
        [
            (options.out, TABLES if options.each else ()),
            *((path, FIGURES) for path in (options.plot, options.check)),
            *((path, TABLES) for path in (options.individual, options.states)),
        ],
        options.config,
        options.data,
        options.estimates,
    )
    fixed = {name: values[name] for name, each in config.parameters.items() if not each.free}
    if len(fixed) == len(values):
        raise ValueError(
            f"{config.path} has no free parameter. Mark one in [parameters], as in "
            "`rate = { start = 1.0, lower = 0.0 }`."
        )
    profiled = _to_profile(options, [name for name in values if name not in fixed])
    if options.individual and not any(each.effect_sd for each in config.parameters.values()):
        raise ValueError("--individual needs a random effect. Give a parameter an `effect_sd`.")
    extras = [vars(options)[flag] for flag in _EXTRAS]
    if options.each and (profiled or any(extras) or config.fit != FitConfig()):
        raise ValueError("--each writes only its table. Leave out [fit], and the other outputs.")
    dataset = read_dataset(options.data, config.data)
    options.wording.dataset = dataset

    def model_at(free: Mapping[str, Any]) -> AbstractModel:
        return make_model(config, {**fixed, **free}, config.method, dataset.clock)

    options.wording.data = data = make_data(dataset, config.data, model_at(values).t0)
    method, keywords = make_method(config.method)
    keywords |= {"steps": options.steps, "progress": shows_progress(options)}
    keywords["devices"] = runtime.devices(options)
    arguments = model_at, free_parameters(config, values), data, method
    if options.each:
        return _write_each(options, cx.fit_each(*arguments, **keywords))
    if prior := config.fit.log_prior:
        keywords["log_prior"] = lambda free: prior({**fixed, **free}, jnp)
    fit = cx.fit(*arguments, correlated=config.fit.correlated, **keywords)
    origin = origin_of(fit)
    record = origin.record._replace(fixed=fixed, notes=tuple(map(options.wording, origin.notes)))
    say(str(dataclasses.replace(fit, notes=record.notes).summary()))
    if is_writer() and not (fit.interrupted and options.out.exists()):
        stored.write(options.out, record)
        if not (profiled and fit.converged):
            say(f"\nWrote {options.out}")
    if fit.interrupted:
        raise KeyboardInterrupt
    if not fit.converged:
        raise cx.FilterError(
            f"The fit did not converge, and {options.out} holds its best values so far. Go on from "
            "them with --estimates and another --out, or try other starts."
        )
    # The estimates are on disk by now, so an interrupt loses only what follows.
    if options.individual:
        save_table(fit.individual.reset_index(), options.individual)
    if options.states:
        frame = fit.smooth().to_frame(state_names(config, fit.model))
        save_table(one_table([frame], dataset.labels), options.states)
    if options.check and is_writer():
        from ..figures import draw_check

        draw_check(options.check, fit.simulate(jax.random.key(0), _REPLICATES), data)
    if any(extras):
        say(f"Wrote {', '.join(map(str, filter(None, extras)))}")
    if profiled:
        _add_profiles(options, fit, record, profiled)


def _write_each(options: argparse.Namespace, fits: Fits) -> None:
    save_table(fits.to_frame().reset_index(), options.out)
    say(f"{fits.converged.sum():,} of {len(fits.converged):,} fits converged")
    say(f"Wrote {options.out}")
    if not fits.converged.all():
        raise cx.FilterError(f"Some fits did not converge. {options.out} marks them.")


def _to_profile(options: argparse.Namespace, free: list[str]) -> list[str]:
    if options.profile is None:
        if options.plot or options.level is not None:
            raise ValueError("--level and --plot are for profile likelihoods. Add --profile.")
        return []
    if options.level is not None and not 0 < options.level < 1:
        raise ValueError(f"--level is {options.level:g}. Give a probability, such as 0.95.")
    for name in options.profile:
        if name not in free:
            raise ValueError(
                f"--profile names {quoted(name)}, which is no free parameter. {suggest(name, free)}"
            )
    return list(dict.fromkeys(options.profile)) or free


def _add_profiles(
    options: argparse.Namespace, fit: Fit, record: stored.Stored, names: list[str]
) -> None:
    level, profiles, entries = options.level or 0.95, [], {}
    width = max(map(len, names))
    say(f"\n{100 * level:g}% intervals, from the profile likelihood:")
    for name in names:
        profiles.append(profile := fit.profile(name))
        low, high = profile.interval(level)
        say(f"{name:<{width}}  {low:.5g} to {high:.5g}")
        entries[name] = {
            "level": level,
            "interval": (low, high),
            "values": profile.values,
            "log_likelihood": profile.log_likelihood,
        }
    if is_writer():
        stored.write(options.out, record, entries)
        if options.plot:
            from ..figures import draw_profiles

            draw_profiles(options.plot, profiles, level)
    say(f"\nWrote {', '.join(map(str, filter(None, [options.out, options.plot])))}")
