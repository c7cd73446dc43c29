"""Measure the tables of docs/benchmarks.md again, and write them into that page.

The page names each table in a comment above it, as `script.function`. A script's name alone stands
for all its tables. Each is measured in a new process, on one core. One that fails stays as it was.
"""

import argparse
import importlib
import math
import os
import queue
import re
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from numbers import Integral
from pathlib import Path
from typing import Any

PAGE = Path(__file__).resolve().parents[1] / "docs" / "benchmarks.md"
TABLE = r"(?m)^<!-- ({}) -->\n(?:\|.*\n)*"


def text(cell: Any) -> str:
    if isinstance(cell, tuple):
        return ", ".join(map(text, cell))
    if isinstance(cell, str):
        return cell if cell.startswith("`") else re.sub(r"(?<![\w])-(?=\d)", "−", cell)
    if isinstance(cell := getattr(cell, "item", lambda: cell)(), bool):
        return "yes" if cell else "no"
    if isinstance(cell, Integral) or not 0 < abs(cell) < 100:
        written = f"{cell:,.0f}"
    elif abs(cell) < 1e-4:
        written = f"{cell:.0e}"
    else:
        written = f"{cell:.{1 + (abs(cell) >= 0.1) - math.floor(math.log10(abs(cell)))}f}"
    return re.sub("^-", "−", written)


def show(name: str, core: int) -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {core})  # Before JAX counts the cores.
    script, function = name.split(".")
    table = getattr(importlib.import_module(script), function)
    warnings.simplefilter("ignore")
    for index, row in enumerate(table()):
        print("|", " | ".join(map(text, row)), "|", flush=True)
        if not index:
            print("|---" * len(row) + "|")


def measured(name: str, core: int, files: Path | None) -> str | None:
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "CUMULAX_FILES": str(files or "")}
    command = [sys.executable, "-X", "utf8", __file__, name, "--show", str(core)]
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, encoding="utf-8")
    print(f"{name}{' failed' * bool(done.returncode)}\n{done.stdout}", flush=True)
    return None if done.returncode else "".join(re.findall(r"(?m)^\|.*\n", done.stdout))


def remake(names: list[str], files: Path | None, jobs: int) -> list[str]:
    """Returns the tables that failed."""
    free: queue.SimpleQueue[int] = queue.SimpleQueue()
    for core in sorted(getattr(os, "sched_getaffinity", lambda _: range(jobs))(0)):
        free.put(core)
    writing = threading.Lock()

    def one(name: str) -> bool:
        core = free.get()
        table = measured(name, core, files)
        free.put(core)
        if table:
            with writing:
                page = PAGE.read_text("utf-8")
                new = re.sub(TABLE.format(name), lambda _: f"<!-- {name} -->\n{table}", page)
                PAGE.write_text(new, "utf-8")
        return bool(table)

    with ThreadPoolExecutor(jobs) as pool:
        return [name for name, good in zip(names, pool.map(one, names), strict=True) if not good]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="TABLE", help="by default, all of them")
    parser.add_argument("--files", type=Path, help="a folder with the real data and references")
    parser.add_argument("--jobs", type=int, default=1, help="how many tables to measure at once")
    parser.add_argument("--show", type=int, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.show is not None:
        return show(*given.names, given.show)
    known = re.findall(TABLE.format(r"\w+\.\w+"), PAGE.read_text("utf-8"))
    chosen = []
    for wanted in given.names:
        if not (found := [name for name in known if wanted in (name, name.split(".")[0])]):
            parser.error(f"{wanted} is no table. The tables are {', '.join(known)}.")
        chosen += found
    if failed := remake(chosen or known, given.files and given.files.resolve(), given.jobs):
        raise SystemExit(f"These failed, and stay as they were: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
