"""Estimate the free parameters by maximum likelihood, and write them as JSON."""

import argparse
from collections.abc import Mapping
from typing import Any

import numpy as np

import cumulax as cx

from ..._config.build import free_parameters, make_data, make_method, make_model
from ..._config.overrides import write_estimates
from ..._tables.dataset import read_dataset
from ..._text import limits
from .. import runtime
from ..options import add_data_options, add_model_options, load, whole_number
from ..output import check_outputs, is_writer, say, shows_progress


def add_options(parser: argparse.ArgumentParser) -> None:
    add_model_options(parser)
    add_data_options(parser, "a .json file")
    parser.add_argument(
        "--steps", type=whole_number(limits.FIT_STEPS), default=1000, help="the most to take"
    )


def run(options: argparse.Namespace) -> None:
    config, values = load(options)
    check_outputs([(options.out, ())], options.config, options.data, options.estimates)
    fixed = {name: values[name] for name, each in config.parameters.items() if not each.free}
    if len(fixed) == len(values):
        raise ValueError(
            f"{config.path} has no free parameter. Mark one in [parameters], as in "
            "`rate = { start = 1.0, lower = 0.0 }`."
        )
    dataset = read_dataset(options.data, config.data)

    def model_at(free: Mapping[str, Any]) -> cx.Model:
        return make_model(config, {**fixed, **free}, config.method, dataset.clock)

    data = make_data(dataset, config.data, model_at(values).t0)
    method, keywords = make_method(config.method)
    fit = cx.fit(
        model_at,
        free_parameters(config, values),
        data,
        method,
        steps=options.steps,
        progress=shows_progress(options),
        devices=runtime.devices(options),
        **keywords,
    )
    say(str(fit.summary()))
    if is_writer() and not (fit.interrupted and options.out.exists()):
        write_estimates(options.out, _contents(fit, method.label(), fixed))
        say(f"\nWrote {options.out}")
    if fit.interrupted:
        raise KeyboardInterrupt
    if not fit.converged:
        raise cx.FilterError(
            f"The fit did not converge, and {options.out} holds its best values so far. Go on from "
            "them with --estimates and another --out, or try other starts."
        )


def _contents(fit: Any, method: str, fixed: dict[str, float]) -> dict[str, Any]:
    parameters = {
        name: {
            "estimate": float(fit.params[name]),
            "std_error": float(fit.std_errors[name]),
            "on_bound": name in fit.on_bound,
            "identified": name not in fit.unidentified,
        }
        for name in fit.names
    }
    return {
        "cumulax_version": cx.__version__,
        "method": method,
        "log_likelihood": float(fit.log_likelihood),
        "aic": float(fit.aic),
        "converged": fit.converged,
        "parameters": parameters,
        "fixed": fixed,
        "correlation": None if fit.correlation is None else np.asarray(fit.correlation).tolist(),
        "notes": list(fit.notes),
    }
