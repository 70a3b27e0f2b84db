"""`theory.predicted_error` against simulation, on ordinary problems. The docs quote it."""

import argparse
import time
import warnings

import numpy as np
from harness import table
from scipy.linalg import toeplitz

import jaxiv
from jaxiv import CSO, OTSG, Averaged, PowerLaw, theory

SHAPES = ((1, 3), (3, 5), (5, 10))


def problems(seed, count, shapes=SHAPES):
    """A dense gamma*, correlated instruments in unequal units, and a theta* of any size."""
    generator = np.random.default_rng(seed)
    for i in range(count):
        d_x, d_z = shapes[i % len(shapes)]
        units = 3 ** generator.uniform(-1, 1, d_z)
        yield jaxiv.LinearIV(
            d_x,
            d_z,
            rho=generator.uniform(0, 4),
            sigma=generator.uniform(0.3, 1),
            theta_star=generator.choice([1, 3]) * generator.normal(size=d_x),
            gamma_star=generator.normal(size=(d_z, d_x)),
            instrument_cov=toeplitz(generator.choice([0, 0.5, 0.9]) ** np.arange(d_z))
            * np.outer(units, units),
        )


def algorithms(problem, steps):
    """The default steps, a slower decay from the same first step, and a tenth of that step held constant."""
    for kind in (OTSG, CSO):
        default = jaxiv.with_defaults(problem, kind(), steps)
        first = [rule(1.0) for rule in (default.alpha, default.beta)]
        yield (kind.__name__, "default"), default
        yield (kind.__name__, "t^-0.6"), kind(*(PowerLaw(rate * 21**0.6, 0.6, 20.0) for rate in first))
        yield (kind.__name__, "constant"), kind(*(PowerLaw(rate / 10, 0.0) for rate in first))


def averaged_algorithms(problem, steps):
    """The default steps, the same after a burn-in, and a slower decay from the same first step."""
    for kind in (OTSG, CSO):
        name = f"Averaged {kind.__name__}"
        default = jaxiv.with_defaults(problem, Averaged(kind()), steps)
        first = [rule(1.0) for rule in (default.algorithm.alpha, default.algorithm.beta)]
        yield (name, "default"), default
        yield (name, "default, burn-in 1,000"), default.replace(burn_in=1000)
        yield (name, "t^-0.6"), Averaged(kind(*(PowerLaw(rate * 21**0.6, 0.6, 20.0) for rate in first)))


def accuracy(algorithms, seed, count, steps, trials):
    gaps, stops = {}, np.geomspace(10, steps, 15).round().astype(int)
    for problem in problems(seed, count):
        named = dict(algorithms(problem, steps))
        result = jaxiv.simulate(problem, list(named.values()), steps, trials, checkpoints=stops)
        for (key, algorithm), simulated in zip(named.items(), result["mse"].values, strict=True):
            gap = np.abs(theory.predicted_error(problem, algorithm, stops, check=False) / simulated - 1)
            trusted = stops >= theory.trusted_from(problem, algorithm, steps)
            has_estimate = stops > getattr(algorithm, "burn_in", 0)
            gaps.setdefault(key, []).append(gap[trusted & has_estimate])
    for key, by_problem in gaps.items():
        every = np.concatenate(by_problem)
        shares = [f"{a:.1%}" for a in (np.median(every), every.max())] if every.size else ["", ""]
        yield *key, f"{sum(map(bool, map(len, by_problem)))} of {count}", len(every), *shares


def growth(steps, trials):
    for norm in (0.1, 1, 3, 10):
        problem = jaxiv.LinearIV(4, 8, theta_star=norm / 2)
        simulated = jaxiv.simulate(problem, [OTSG(), CSO()], steps, trials, checkpoints=1)["mse"].values[
            :, -1
        ]
        predicted = [
            theory.predicted_error(problem, method, steps, check=False) for method in (OTSG(), CSO())
        ]
        ratios = np.ravel([predicted, simulated], "F") / theory.efficiency_bound(problem, steps)
        yield norm, *(f"{ratio:.3g}" for ratio in ratios)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=3, help="0 to 2 chose the thresholds of `trusted_from`")
    parser.add_argument("--problems", type=int, default=12)
    args = parser.parse_args()
    jaxiv.configure_cpu()
    warnings.simplefilter("ignore", jaxiv.JaxivWarning)
    began = time.perf_counter()
    theory.predicted_error(jaxiv.LinearIV(8, 16), OTSG(), 10**9)
    print(f"OTSG (8, 16) at 1e9 steps: {time.perf_counter() - began:.2f} s, with its imports")
    header = ["algorithm", "steps", "problems trusted", "checkpoints", "median gap", "largest gap"]
    table(header, accuracy(algorithms, args.seed, args.problems, 30_000, 4096))
    table(header, accuracy(averaged_algorithms, args.seed, args.problems, 30_000, 2048))
    table(
        ["norm of theta*", "OTSG, predicted", "simulated", "CSO, predicted", "simulated"],
        growth(100_000, 1024),
    )
