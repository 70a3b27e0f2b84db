"""The default steps on random ill-conditioned problems. The docs quote its tables.

python benchmarks/defaults.py safety     no default may take the mean error above 20 (1 + its start)
python benchmarks/defaults.py tune       `tune` may not end worse than the default that it starts from
python benchmarks/defaults.py horizon    the warning of a short horizon, against the measured coverage
"""

import argparse
import itertools
import warnings

import jax.numpy as jnp
import numpy as np
from harness import table
from scipy.linalg import toeplitz

import jaxiv
from jaxiv import CSO, OTSG, SGD, TOSG, Averaged

SHAPES = [(1, 3), (3, 3), (4, 8), (8, 12)]  # few, as each compiles
FREEDOM, LIMIT = 5, 20


class StudentIV(jaxiv.Problem):
    """`LinearIV` with a second sample, and rows that are multivariate t: one scale multiplies a whole row."""

    theta_star: np.ndarray = jaxiv.number(ndim=1)
    gamma_star: np.ndarray = jaxiv.number(ndim=2)
    root: np.ndarray = jaxiv.number(ndim=2)
    rho: float = 1.0
    sigma: float = 1.0

    def noise_size(self):
        return sum(self.gamma_star.shape) + len(self.theta_star) + 1 + FREEDOM

    def transform(self, normals):
        d_z, d_x = self.gamma_star.shape
        t = normals[FREEDOM:] * jnp.sqrt((FREEDOM - 2) / (normals[:FREEDOM] ** 2).sum())
        z, e, e2 = self.root @ t[:d_z], self.sigma * t[d_z : d_z + d_x], self.sigma * t[d_z + d_x : -1]
        mean = z @ self.gamma_star
        return jaxiv.Row(z, mean + e, (mean + e) @ self.theta_star + self.rho * e[0] + t[-1] / 2, mean + e2)


def fields(generator, d_x, d_z, largest=1e5):
    """A dense gamma*, correlated instruments and unequal units. In one of three, gamma* undoes the units."""
    while True:
        units = 10 ** (generator.uniform(0, 1.25) * generator.uniform(-1, 1, d_z))
        cov = toeplitz(generator.choice([0, 0.5, 0.9]) ** np.arange(d_z)) * np.outer(units, units)
        gamma = generator.normal(size=(d_z, d_x)) / (units[:, None] if generator.random() < 1 / 3 else 1)
        if max(np.linalg.cond(cov), np.linalg.cond(gamma.T @ cov @ gamma)) <= largest:
            return {
                "theta_star": generator.normal(size=d_x),
                "gamma_star": gamma,
                "instrument_cov": cov,
                "rho": generator.uniform(0, 4),
                "sigma": generator.uniform(0.3, 1),
            }


def problem_of(rows, values, method=OTSG):
    d_z, d_x = values["gamma_star"].shape
    if rows == "t(5)":
        others = {k: v for k, v in values.items() if k != "instrument_cov"}
        return StudentIV(root=np.linalg.cholesky(values["instrument_cov"]), **others)
    if method is TOSG:  # it needs a second sample
        others = {k: v for k, v in values.items() if k not in ("rho", "sigma")}
        return jaxiv.ConfoundedIV(d_x, d_z, c=values["sigma"] / 2**0.5, **others)
    return jaxiv.LinearIV(d_x, d_z, **values)


def swept(problems, algorithms, **options):
    """One sweep over problems of one class and shape."""
    names = [k for k, v in problems[0].values_by_name().items() if isinstance(v, float | np.ndarray)]
    points = [{f"problem.{k}": getattr(problem, k) for k in names} for problem in problems]
    return jaxiv.sweep(problems[0], algorithms, points, keep_trials=False, **options)


def safety(args, generator):
    peaks = {}
    for rows, shape in itertools.product(("Gaussian", "t(5)"), SHAPES):
        drawn = [fields(generator, *shape) for _ in range(args.problems // (2 * len(SHAPES)))]
        starts = np.array([(values["theta_star"] ** 2).sum() for values in drawn])
        for method in (OTSG, CSO, TOSG, SGD):
            problems = [problem_of(rows, values, method) for values in drawn]
            result = swept(problems, [method(), Averaged(method())], steps=args.steps, trials=args.trials)
            for name, errors in zip(result["algorithm"].values, result["mse"].values, strict=True):
                peaks.setdefault(name, {}).setdefault(rows, []).extend(errors.max(1) / (1 + starts))
    table(
        ["algorithm", f"Gaussian: over {LIMIT}", "largest", f"t(5): over {LIMIT}", "largest"],
        (
            [name, *(cell for p in both.values() for cell in _exceeded(np.array(p)))]
            for name, both in peaks.items()
        ),
    )


def _exceeded(peaks):
    return f"{(~(peaks <= LIMIT)).sum()} of {len(peaks)}", f"{peaks.max():.2g}"


def tune(args, generator):
    def row(rows, shape):
        problem = problem_of(rows, fields(generator, *shape))
        tuned = jaxiv.tune(problem, OTSG(), args.steps, args.seed, iterations=args.iterations, trials=128)
        both = jaxiv.simulate(problem, [OTSG(), tuned.algorithm], args.steps, args.trials, checkpoints=1)
        default, after = both["mse"].values[:, -1]
        return rows, shape, f"{default:.3g}", f"{after:.3g}", f"{after / default:.3g}"

    kinds = [("Gaussian", (4, 8)), ("t(5)", (3, 3))]
    table(
        ["rows", "shape", "default", "tuned", "ratio"],
        (row(*kinds[i % len(kinds)]) for i in range(args.problems)),
    )


def horizon(args, generator):
    coverages = {False: [], True: []}  # by whether the run warned
    sandwich = Averaged(OTSG(), intervals="sandwich")
    for i in range(args.problems):
        problem = problem_of("Gaussian", fields(generator, *SHAPES[i % 2], largest=300))
        with warnings.catch_warnings(record=True, action="always") as seen:
            result = jaxiv.simulate(problem, sandwich, args.steps, args.trials, checkpoints=1)
        coverages[any("too few" in str(w.message) for w in seen)].append(float(result["coverage"].min()))
    table(
        ["warned", "problems", "worst coefficient's coverage: least", "median", "greatest"],
        ([k, len(v), *(f"{q:.0%}" for q in np.quantile(v, [0, 0.5, 1]))] for k, v in coverages.items() if v),
    )


CHECKS = {
    "safety": (safety, {"problems": 200, "steps": 5000, "trials": 64}),
    "tune": (tune, {"problems": 20, "steps": 500, "trials": 4096}),
    "horizon": (horizon, {"problems": 24, "steps": 30_000, "trials": 256}),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("check", choices=CHECKS)
    for name in ("problems", "steps", "trials"):
        parser.add_argument(f"--{name}", type=int)
    parser.add_argument("--iterations", type=int, default=100)
    parser.add_argument("--seed", type=int, default=100)
    check, sizes = CHECKS[parser.parse_args().check]
    parser.set_defaults(**sizes)
    args = parser.parse_args()
    jaxiv.configure_cpu()
    warnings.simplefilter("ignore", jaxiv.JaxivWarning)  # most of these horizons are too short
    check(args, np.random.default_rng(args.seed))


if __name__ == "__main__":
    main()
