"""How often a method is right, and whether it warns when it is wrong, with one call per series.

    python benchmarks/trust.py [--reference hard.npz] [--seed 0] [--cache FOLDER] [METHOD ...]

A result is wrong if at some row its mean is over 0.5 exact standard deviations off, or its standard
deviation is off by a factor of 1.5, or if its log-likelihood is over 1 off. It is right within
0.15, 1.15 and 0.3. A call that raises counts as wrong, with a warning.
"""

import argparse
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import families
import numpy as np
from families import Family, Series

import cumulax as cx

METHODS = {
    **{f"tracking{order}": cx.Tracking(order) for order in (1, 2, 3, 4)},
    "mixture": cx.Mixture(),
}
WRONG, RIGHT = np.array([0.5, np.log(1.5), 1.0]), np.array([0.15, np.log(1.15), 0.3])
COLUMNS = "series", "right", "right, warned", "wrong", "wrong in silence"


def counts(family: Family, series: Series, method: Any) -> Counter:
    total: Counter = Counter()
    for ys, settings, mean, sd, log_likelihood in zip(*series[1:], strict=True):
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                post = cx.filter(family.model(settings), cx.Samples(series.ts, ys), method)
            except cx.FilterError:
                total.update(["series", "wrong"])
                continue
            warned = bool(caught)
            ratio = np.log(np.diagonal(post.cov, axis1=1, axis2=2) / sd**2) / 2
        gaps = (post.mean - mean) / sd, ratio, post.log_likelihood - log_likelihood
        errors = np.array([np.abs(gap).max() for gap in gaps])
        right, wrong = (errors < RIGHT).all(), not (errors <= WRONG).all()
        marks = True, right, right and warned, wrong, wrong and not warned
        total.update(column for column, mark in zip(COLUMNS, marks, strict=True) if mark)
    return total


def simulated(name: str, seed: int, cache: Path | None) -> Series:
    """The exact filters take most of the time, so their results can be kept."""
    if cache is None:
        return families.simulated(name, seed)
    cache.mkdir(exist_ok=True)
    if not (path := cache / f"{name}{seed}.npz").exists():
        arrays = families.simulated(name, seed)._asdict()
        np.savez(path, **{f"{name}_{field}": array for field, array in arrays.items()})
    return families.stored(path, name)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", default=["tracking3", "mixture"])
    parser.add_argument("--reference", type=Path, help="the file of reference series, if any")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cache", type=Path, help="a folder for the simulated series")
    options = parser.parse_args()
    cases = {
        name: (family, simulated(name, options.seed, options.cache))
        for name, (family, *_) in families.SIMULATED.items()
    }
    for name, family in families.REFERENCE.items() if options.reference else ():
        cases[name] = family, families.stored(options.reference, name)
    for method in map(METHODS.get, options.methods):
        print(f"\n| {method.label()} | {' | '.join(COLUMNS)} |\n{'|---' * (len(COLUMNS) + 1)}|")
        reference: Counter = Counter()
        for name, case in cases.items():
            show(name, found := counts(*case, method))
            reference += found if name in families.REFERENCE else Counter()
        if reference:
            show("all the reference", reference)


def show(name: str, found: Counter) -> None:
    print(f"| {name} | {' | '.join(str(found[column]) for column in COLUMNS)} |", flush=True)


if __name__ == "__main__":
    main()
