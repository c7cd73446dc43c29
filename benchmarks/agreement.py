"""A check: which backend serves each example config, and how far the kernel is from XLA there.

Usage: python benchmarks/agreement.py FOLDER [CONFIG ...], where FOLDER holds the real data.
"""

import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from fitting import CONFIGS, from_config

import cumulax as cx
from cumulax._cli.commands.simulate import config_clock, draw
from cumulax._config import build
from cumulax._config.settings import read_config
from cumulax._runtime.agreement import difference


def cases(path: Path, folder: Path) -> Iterator[tuple]:
    """The config's own method, and the highest order of each expansion that it compares."""
    config = read_config(path)
    values = {name: np.asarray(value, float) for name, value in config.values.items()}
    if config.simulate is None:
        (file,) = re.findall(r"cumulax \w+ \S+ (\S+\.csv)", path.read_text())[:1]
        make_model, data = from_config(path.stem, folder / file)
        yield make_model, values, data, build.make_method(config.method)[0], True
        return
    data = draw(config, config.values, 6, None)[2]
    methods = sorted(config.compare.methods, key=lambda method: method.order)
    others = {m.name: m for m in methods if m.name not in ("grid", "particles", config.method.name)}
    for method in (config.method, *others.values()):

        def make_model(values: dict, method: Any = method) -> cx.Model:
            return build.make_model(config, values, method, config_clock(config))

        yield make_model, values, data, build.make_method(method)[0], method is config.method


def compare(make_model: Any, values: dict, data: Any, method: Any, gradient: bool) -> str:
    def rows(backend: Any) -> tuple:
        post = cx.filter(make_model(values), data, method, throw=False, backend=backend)
        chosen.append(post.backend_reason if post.backend == "xla" else None)
        return post.mean, post.cov, post.log_likelihood, post.residuals, post.result.time

    def slope(backend: Any) -> Any:
        def total(values: dict) -> Any:
            return cx.log_likelihood(make_model(values), data, method, throw=False, backend=backend)

        return np.array(jax.tree.leaves(jax.jit(jax.grad(total))(values)))

    chosen: list = []
    found = rows("auto")
    if chosen[0]:
        return f"left to XLA, since {chosen[0]}"
    words = f"rows {difference(found, rows('xla')):.0e}"
    if gradient and values:
        words += f", gradient {difference(slope('kernel'), slope('xla')):.0e}"
    return words


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[2:] or sorted(path.stem for path in CONFIGS.glob("*.toml")):
        for case in cases(CONFIGS / f"{name}.toml", Path(sys.argv[1])):
            print(f"{name}, {case[3].label()}: {compare(*case)}", flush=True)
        jax.clear_caches()
