"""The command line on large files. It needs Linux, and 600 MB of room for temporary files.

Run as a script, it checks that requests past the limits are refused under a 2 GB cap on memory.
"""

import contextlib
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from harness import Table

from cumulax._common.text import limits

CONFIGS = Path(__file__).parents[1] / "configs"
CONFIG = """\
[model]
states = ["x"]
drift = ["-x - x^3"]
diffusion = [[0.7]]
observation = ["x"]
noise = 0.2
x0 = [0.0]

[data]
kind = "samples"
"""
DATA = "time,y\n0,0.1\n1,0.2\n"
FILTER = "filter model.toml data.csv --out out.csv"
COMPARE = "compare model.toml"


def run(command: str, cap: int | None = None) -> tuple[float, float, int, str]:
    """Seconds, peak memory in GB, the exit code and the last line printed."""
    start = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, "-m", "cumulax", *command.split(), "--no-cache"],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=cap and (lambda: resource.setrlimit(resource.RLIMIT_AS, (cap, cap))),
    ) as process:
        said = process.stderr.read().strip()
        _, status, usage = os.wait4(process.pid, 0)
    code = os.waitstatus_to_exitcode(status)
    return time.perf_counter() - start, usage.ru_maxrss / 1e6, code, said.rpartition("cumulax: ")[2]


def excesses() -> Iterator[tuple[str, str, str, str]]:
    """A name, a command, a config and a data file."""
    simulate = CONFIG + "[simulate]\nend = 1000\nstep = 0.01\n"
    for name, config in {
        "config": CONFIG + "#" * limits.CONFIG_BYTES,
        "expression": CONFIG.replace("x^3", "x+" * limits.EXPRESSION_CHARACTERS + "x"),
        "brackets": CONFIG.replace("x^3", "(" * 4000 + "x" + ")" * 4000),
        "TOML's nesting": CONFIG + "a = " + "[" * 100_000 + "]" * 100_000,
        "TOML's keys": CONFIG + "a." * 400_000 + "a = 1",
        "states": CONFIG.replace('["x"]', str([f"x{k}" for k in range(50_000)]), 1),
        "sensors": CONFIG.replace('observation = ["x"]', f"observation = {['x'] * 50_000}"),
        "order": CONFIG + "[method]\norder = 9",
        "substeps": CONFIG + "[method]\nsubsteps = 1e12",
        "particles": CONFIG + '[method]\nname = "particles"\ncount = 1e9',
        "grid": CONFIG + '[method]\nname = "grid"\nbounds = [-1, 1]\npoints = 1e7',
    }.items():
        yield name, FILTER, config, DATA
    yield "steps of a fit", "fit model.toml data.csv --out fit.json --steps 9999999", CONFIG, DATA
    yield "paths", f"{COMPARE} --paths 9999999", simulate, DATA
    yield "values", f"{COMPARE} --paths 999999", simulate, DATA
    lorenz = (CONFIGS / "lorenz96.toml").read_text("utf-8")
    yield "order 8 on ten states", COMPARE, lorenz.replace("order = 3", "order = 8"), DATA
    yield "rows", FILTER, CONFIG, DATA + "2,1\n" * limits.ROWS
    yield "bytes", FILTER, CONFIG, DATA + " " * limits.DATA_BYTES
    yield "line", FILTER, CONFIG, DATA + "2," + "1" * limits.LINE_CHARACTERS
    yield "columns", FILTER, CONFIG, "a," * limits.COLUMNS + DATA
    yield "lines above the header", FILTER, CONFIG, "title\n" * limits.HEADER_LINES + DATA
    many = "".join(f"0,1,{k}\n" for k in range(limits.PATHS + 1))
    yield "series", FILTER, CONFIG + 'series = "id"', "time,y,id\n" + many


def refusals() -> None:
    for name, command, config, data in excesses():
        Path("model.toml").write_text(config, "utf-8")
        Path("data.csv").write_text(data, "utf-8")
        seconds, _, code, said = run(command, cap=2 * 10**9)
        print(f"{name:24}{seconds:5.1f} s  exit {code}  {said[:110]}", flush=True)


def growth() -> Table:
    yield "rows", "s", "peak GB"
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("model.toml").write_text(CONFIG, "utf-8")
        for rows in (10**3, 10**5, 10**6, 2 * 10**6):
            ts = np.arange(rows) / 10
            ys = 0.5 * np.sin(ts) + 0.2 * np.random.default_rng(0).standard_normal(rows)
            pd.DataFrame({"time": ts, "y": ys}).to_csv("data.csv", index=False)
            seconds, peak, code, said = run(FILTER)
            assert not code, said
            yield rows, seconds, peak


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        refusals()
