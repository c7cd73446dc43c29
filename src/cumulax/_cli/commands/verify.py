"""Compare the config's method with particles on a data file, and say whether they agree."""

import argparse

import jax

import cumulax as cx

from ..._config.build import make_method, make_model
from ..._config.settings import MAX_SEED
from ..._tables.batch import make_data
from ..._tables.dataset import read_dataset
from ..._tables.write import TABLES
from .. import runtime
from ..options import add_data_options, add_model_options, load, whole_number
from ..output import check_outputs, save_table, say, shows_progress

_MOST_PARTICLES = 10**6


def add_options(parser: argparse.ArgumentParser) -> None:
    add_model_options(parser)
    add_data_options(parser, "also write a row for each series to a table", required=False)
    parser.add_argument(
        "--particles",
        type=whole_number(_MOST_PARTICLES, 2),
        metavar="N",
        help="in each run (default: as many as it takes)",
    )
    parser.add_argument(
        "--seed", type=whole_number(MAX_SEED, 0), default=0, help="of the particles"
    )


def run(options: argparse.Namespace) -> None:
    config, values = load(options)
    check_outputs([(options.out, TABLES)], options.config, options.data, options.estimates)
    options.wording.dataset = dataset = read_dataset(options.data, config.data)
    model = make_model(config, values, config.method, dataset.clock)
    options.wording.data = data = make_data(dataset, config.data, model.t0)
    method, keywords = make_method(config.method)
    keywords |= {"devices": runtime.devices(options), "progress": shows_progress(options)}
    key = jax.random.key(options.seed)
    result = cx.verify(model, data, method, key=key, particles=options.particles, **keywords)
    say(str(result))
    if options.out:
        save_table(result.to_frame().reset_index(drop=data.paths is None), options.out)
        say(f"Wrote {options.out}")
