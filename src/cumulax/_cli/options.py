"""Options that several commands take."""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path

from .._common.text import limits
from .._config.overrides import parameter_values
from .._config.settings import MAX_SEED, Config, read_config

_MOST_DEVICES = 1024


def whole_number(most: int, least: int = 1) -> Callable[[str], int]:
    def number(text: str) -> int:
        if not (text.isdecimal() and least <= int(text) <= most):
            raise argparse.ArgumentTypeError(
                f"give a whole number from {least} to the limit of {most:,}, not {text!r}"
            )
        return int(text)

    return number


def add_model_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG", help="a TOML file")
    group = parser.add_argument_group("parameters")
    group.add_argument(
        "--estimates", type=Path, metavar="FILE", help="take them from the JSON that `fit` wrote"
    )
    group.add_argument(
        "--set", action="append", default=[], metavar="NAME=VALUE", help="set one; may be repeated"
    )
    group = parser.add_argument_group("running")
    group.add_argument("--float32", action="store_true", help="compute in single precision")
    group.add_argument("--no-cache", action="store_true", help="keep no compiled code on disk")
    group.add_argument("--quiet", action="store_true", help="show no progress or backends")
    count = whole_number(_MOST_DEVICES)
    group.add_argument(
        "--devices", type=count, metavar="N", help="share the paths among N devices on each host"
    )
    group.add_argument(
        "--distributed", action="store_true", help="join the hosts of a Slurm, MPI or TPU job"
    )
    group.add_argument("--coordinator", metavar="HOST:PORT", help="or join them at process 0")
    group.add_argument("--processes", type=count, metavar="N", help="how many processes join")
    group.add_argument(
        "--process-id", type=whole_number(_MOST_DEVICES, 0), metavar="I", help="this one, from 0"
    )


def add_simulation_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--paths", type=whole_number(limits.PATHS), help="how many to simulate")
    parser.add_argument("--seed", type=whole_number(MAX_SEED, 0), help="of the simulation")


def load(
    options: argparse.Namespace, with_effects: bool = False
) -> tuple[Config, dict[str, float]]:
    """The config, and its parameters' values."""
    if not options.config.exists():
        raise ValueError(
            f"There is no config {options.config}. `cumulax examples FOLDER` copies the examples."
        )
    config = read_config(options.config)
    if not with_effects and any(each.effect_sd for each in config.parameters.values()):
        warnings.warn(
            "Every series gets the typical values here, with no random effects. For each one's own "
            "states, use `cumulax fit --states`.",
            stacklevel=1,
        )
    return config, parameter_values(config, options.estimates, options.set)


def add_data_options(parser: argparse.ArgumentParser, output: str, required: bool = True) -> None:
    parser.add_argument("data", type=Path, metavar="DATA", help="a CSV, npz or Parquet file")
    parser.add_argument("--out", type=Path, required=required, metavar="FILE", help=output)
