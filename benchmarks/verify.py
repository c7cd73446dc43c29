"""How precise `cx.verify` is at its defaults, and whether its standard error says so.

python benchmarks/verify.py seeds [NAME ...] [--seeds 20]  # the spread over seeds on one series
python benchmarks/verify.py seeds dacca --dacca FILE       # the same on your copy of dacca.csv
python benchmarks/verify.py exact --reference hard.npz     # the error against exact filters
"""

import argparse
import time
from pathlib import Path
from typing import Any

import dacca
import families
import jax
import jax.numpy as jnp
import numpy as np
import problems

import cumulax as cx

EKF = cx.Tracking(1)


def _one_state(drift: Any, sd: float, sensor: Any, noise: Any, x0: float, variance: float) -> Any:
    return cx.Model(
        lambda t, x, args: drift(x),
        lambda t, x, args: jnp.full((1, 1), sd),
        lambda t, x, args: sensor(x),
        noise,
        [x0],
        variance,
        t0=0.0,
    )


def _simulated(model: cx.Model, ts: np.ndarray) -> tuple[cx.Model, Any]:
    return model, cx.simulate(model, ts, key=jax.random.key(0), kind="samples")[1]


CASES = {
    "counts": lambda: (
        _one_state(jnp.zeros_like, 0.3, jnp.exp, cx.noise.Poisson(), 5.0, 1.0),
        cx.Samples(np.arange(1.0, 21), np.repeat([200, 5], 10)),
    ),
    "lorenz63": lambda: _simulated(*problems.SAMPLED["Lorenz-63"][:2]),
    "lorenz96-8": lambda: _simulated(problems.lorenz_96(8).model, 0.1 * np.arange(1, 51)),
    "lorenz96-24": lambda: _simulated(problems.lorenz_96(24).model, 0.1 * np.arange(1, 51)),
    "well": lambda: _simulated(
        _one_state(lambda x: x - x**3, 0.7, lambda x: x, 1.0, 0.0, 0.5), 0.5 * np.arange(1, 61)
    ),
}


def over_seeds(options: argparse.Namespace) -> None:
    cases = CASES | {
        "dacca": lambda: (dacca.make_model(dacca.PUBLISHED), dacca.read(options.dacca))
    }
    print("| | seeds | log-likelihood | its sd | std_error | kind | EKF | first call, s | later |")
    print("|---" * 9 + "|")
    for name in options.names or CASES:
        model, data = cases[name]()
        results, seconds = [], []
        for seed in range(options.seeds):
            start = time.process_time()
            results.append(cx.verify(model, data, EKF, key=jax.random.key(seed)).to_frame().iloc[0])
            seconds.append(time.process_time() - start)
            if options.verbose:
                print(*results[-1], f"{seconds[-1]:.0f} s", flush=True)
        totals = np.array([result.log_likelihood for result in results])
        error = problems.rms([result.std_error for result in results])
        kinds, verdicts = ({result[key] for result in results} for key in ("kind", "verdict"))
        print(
            f"| {name} | {len(totals)} | {totals.mean():.3f} | {totals.std(ddof=1):.3f} | "
            f"{error:.3f} | {', '.join(sorted(kinds))} | {', '.join(sorted(verdicts))} | "
            f"{seconds[0]:.1f} | {np.mean(seconds[1:]):.1f} |",
            flush=True,
        )


def against_exact(options: argparse.Namespace) -> None:
    print("| | series | error, rms | worst | std_error, rms | beyond 3 std_error + 0.01 | s each |")
    print("|---" * 7 + "|")
    for name in options.names or families.REFERENCE:
        series, pairs = families.stored(options.reference, name), []
        start = time.process_time()
        for k in range(0, len(series.ys), options.stride):
            model = families.REFERENCE[name].model(series.ab[k])
            result = cx.verify(
                model, cx.Samples(series.ts, series.ys[k]), EKF, key=jax.random.key(k)
            )
            pairs.append((result.log_likelihood - series.log_likelihood[k], result.std_error))
            if options.verbose:
                print(
                    k, series.ab[k], f"{pairs[-1][0]:+.3f}", *result.to_frame().iloc[0], flush=True
                )
        errors, claimed = np.abs(pairs).T
        print(
            f"| {name} | {len(errors)} | {problems.rms(errors):.3f} | {errors.max():.3f} | "
            f"{problems.rms(claimed):.3f} | {(errors > 3 * claimed + 0.01).sum()} | "
            f"{(time.process_time() - start) / len(errors):.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    parts = {"seeds": over_seeds, "exact": against_exact}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--dacca", type=Path)
    parser.add_argument("--reference", type=Path)
    parser.add_argument("--stride", type=int, default=1, help="take only every so many series")
    parser.add_argument("--verbose", action="store_true", help="print each result")
    arguments = parser.parse_args()
    parts[arguments.part](arguments)
