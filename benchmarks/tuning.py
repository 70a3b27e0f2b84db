"""Tuning's target, tuning against random search at equal wall time, and forward against reverse mode.

With the argument `predicted`: tuning on the prediction, timed, and judged by fresh simulations.
"""

import argparse
import time
import warnings

import numpy as np
from harness import alone, table
from predicted import problems

import jaxiv
from jaxiv import OTSG, TOSG, ConfoundedIV, LinearIV, PowerLaw

POOR, STEPS = PowerLaw(0.05, 0.75, 7.0), 5000
SETTINGS = {
    "OTSG (2, 4), rho 1, sigma 0.5": (LinearIV(2, 4, 1.0, 0.5), OTSG(POOR, POOR)),
    "OTSG (1, 1), rho 4, sigma 1": (LinearIV(1, 1, 4.0, 1.0), OTSG(POOR, POOR)),
    "OTSG (8, 16), rho 1, sigma 1": (LinearIV(8, 16, 1.0, 1.0), OTSG(POOR, POOR)),
    "TOSG (4, 8), c 1": (ConfoundedIV(4, 8, 1.0), TOSG(POOR)),
}


def judged(problem, algorithm):
    """The ratio to the 2SLS variance, on a seed that neither method saw."""
    last = jaxiv.simulate(problem, algorithm, STEPS, 16_384, seed=12345, checkpoints=1).isel(step=-1)
    return float(last["mse"] / last["efficiency_bound"]), float(last["mse_se"] / last["efficiency_bound"])


def by_gradient(problem, start):
    began = time.perf_counter()
    tuned = jaxiv.tune(problem, start, STEPS).algorithm
    return time.perf_counter() - began, judged(problem, tuned)


def by_random_search(problem, start, seconds):
    """Sweeps of 64 random points until the time is nearly up; then the best 32 meet on more trials."""
    warnings.simplefilter("ignore", jaxiv.JaxivWarning)
    began, generator, tried = time.perf_counter(), np.random.default_rng(0), []
    stages = [name for name in ("alpha", "beta") if hasattr(start, name)]

    def errors(points, trials, seed):
        result = jaxiv.sweep(problem, start, points, STEPS, trials, seed, checkpoints=1, keep_trials=False)
        return result["mse"].values[:, -1]

    while time.perf_counter() - began < 0.85 * seconds:
        points = [{} for _ in range(64)]
        for point in points:
            for stage in stages:
                point[f"{stage}.scale"], point[f"{stage}.offset"] = 10 ** generator.uniform([-1.5, 0], [1, 3])
                point[f"{stage}.exponent"] = generator.uniform(0.4, 1)
        tried += zip(errors(points, 128, 0), points, strict=True)
    finalists = [point for _, point in sorted(tried, key=lambda pair: pair[0])[:32]]
    point = finalists[np.argmin(errors(finalists, 1024, 1))]
    steps = {s: PowerLaw(*(point[f"{s}.{name}"] for name in ("scale", "exponent", "offset"))) for s in stages}
    return time.perf_counter() - began, len(tried), judged(problem, start.replace(**steps))


def contest():
    for name, (problem, start) in SETTINGS.items():  # each in a fresh process, compilation included
        (seconds, tuned), _ = alone(by_gradient, problem, start)
        (used, count, searched), _ = alone(by_random_search, problem, start, seconds)
        gap, noise = searched[0] - tuned[0], 2 * np.hypot(tuned[1], searched[1])
        winner = "tie" if abs(gap) < noise else "tune" if gap > 0 else "random search"
        ours, theirs = (f"{mean:.2f} +- {error:.2f}" for mean, error in (tuned, searched))
        yield name, f"{ours} in {seconds:.0f} s", f"{theirs} in {used:.0f} s ({count:,} points)", winner


def iteration_seconds(knots, mode):
    stamps, schedule = [], jaxiv.FreeForm.like(PowerLaw(1.0, 0.9, 100.0), 2000, knots)
    warnings.simplefilter("ignore", jaxiv.JaxivWarning)
    options = {"iterations": 10, "held_out": 64, "progress": lambda *_: stamps.append(time.perf_counter())}
    jaxiv.tune(LinearIV(4, 8), OTSG(schedule, schedule), 2000, mode=mode, **options)
    return np.median(np.diff(stamps))


def modes():
    for knots in (2, 3, 4, 6, 8, 16):
        forward, reverse = (iteration_seconds(knots, mode) for mode in ("forward", "reverse"))
        yield 2 * knots, f"{forward / reverse:.2f}"


def long_horizon():
    """The seconds that tuning for 1e8 steps takes, compilation included, and what it finds."""
    began = time.perf_counter()
    tuned = jaxiv.tune(LinearIV(8, 16), OTSG(), 10**8, predicted=True)
    return time.perf_counter() - began, str(tuned)


def against_defaults(seed, count, steps=100_000, trials=4096, default_trials=512):
    """OTSG tuned on its prediction, beside its default, on dense and ill-conditioned problems."""
    warnings.simplefilter("ignore", jaxiv.JaxivWarning)
    for problem in problems(seed, count, shapes=((1, 3), (2, 4), (3, 6))):
        tuned = jaxiv.tune(problem, OTSG(), steps, predicted=True)
        default, found = (
            jaxiv.simulate(problem, algorithm, steps, size, seed=12345, checkpoints=1).isel(step=-1)
            for algorithm, size in ((tuned.start, default_trials), (tuned.algorithm, trials))
        )
        ratio = float(found["mse"] / default["mse"])
        error = ratio * np.hypot(*(float(last["mse_se"] / last["mse"]) for last in (default, found)))
        yield (
            f"({problem.d_x}, {problem.d_z})",
            "tuned" if tuned.improved else "kept",
            f"{ratio:.3g} +- {error:.2g}",
            f"{float(found['mse'] / found['efficiency_bound']):.3g}",
            f"{float(found['mse']) / tuned.after.value:.2f}",
            int(found["diverged"]),
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("search", nargs="?", default="simulated", choices=["simulated", "predicted"])
    parser.add_argument("--seed", type=int, default=7, help="of the problems; the search was developed on 0")
    parser.add_argument("--problems", type=int, default=20)
    args = parser.parse_args()
    jaxiv.configure_cpu()
    if args.search == "predicted":
        (seconds, report), _ = alone(long_horizon)
        print(f"OTSG (8, 16) for 1e8 steps: {seconds:.0f} s\n{report}")
        header = [
            "shape",
            "steps",
            "error over the default's",
            "over 2SLS",
            "over its prediction",
            "diverged",
        ]
        table(header, against_defaults(args.seed, args.problems))
    else:
        table(["parameters", "time of forward mode over reverse mode"], modes())
        table(["setting", "`tune`", "random search", "winner"], contest())
