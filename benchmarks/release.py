"""This checkout against an earlier commit, in interleaved runs. docs/speed.md quotes it.

Run nothing else meanwhile.
"""

import argparse
import importlib.metadata
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import command_seconds, process, race, table, timed_once
from speed import MAIN, ROWS

FIRST_RELEASE = "9564b91"
ROOT = Path(__file__).parent.parent
SWEEP = MAIN._replace(trials=256, steps=3000, points=256)
SCALES = np.linspace(1, 0.5, 16)
SHUFFLED = np.random.default_rng(0).permutation(256)
GRIDS = {
    "256 values of alpha": {"alpha.scale": np.linspace(1, 0.5, 256)},
    "16 of alpha by 16 of beta": {"alpha.scale": SCALES, "beta.scale": SCALES},
    "16 of beta by 16 of alpha": {"beta.scale": SCALES, "alpha.scale": SCALES},
    "the same, as a shuffled list": [
        {"alpha.scale": SCALES[i // 16], "beta.scale": SCALES[i % 16]} for i in SHUFFLED
    ],
}


def sweep(name):
    import jaxiv

    pair = SWEEP.pair()
    return lambda: jaxiv.sweep(*pair, GRIDS[name], SWEEP.steps, SWEEP.trials)["mse"].values[..., -1].mean()


def together(which):
    import jaxiv

    problem, otsg = MAIN.pair()
    algorithms = {
        "alone": [otsg],
        "with the same steps": [otsg, jaxiv.CSO(otsg.alpha, otsg.beta), jaxiv.Averaged(otsg)],
        "with their defaults": [jaxiv.OTSG(), jaxiv.CSO(), jaxiv.Averaged(jaxiv.OTSG())],
    }[which]
    return lambda: jaxiv.simulate(problem, algorithms, MAIN.steps, MAIN.trials)["mse"].values[0, -1]


def tuning(steps):
    import jaxiv

    poor = jaxiv.PowerLaw(0.05, 0.75, 7.0)
    return lambda: jaxiv.tune(jaxiv.LinearIV(8, 16, 1.0, 1.0), jaxiv.OTSG(poor, poor), steps).after.value


def tuned(both):
    """Once, with its compilation, as a user meets it."""
    then, now = (both[when].submit(timed_once, "release.tuning", 5000).result() for when in ("then", "now"))
    yield (
        f"`tune` of OTSG at (8, 16), to an error of {then[1]:.4g} and {now[1]:.4g}",
        *compared(then[0], now[0]),
    )


def versus(both, name, work, rounds):
    timed = race({when: (where, name, work) for when, where in both.items()}, rounds)
    np.testing.assert_allclose(timed["now"].value, timed["then"].value, rtol=1e-3)
    return compared(timed["then"].seconds, timed["now"].seconds)


def compared(then, now):
    return f"{then:.2f}", f"{now:.2f}", f"{then / now:.2f}"


def sweeps(both, rounds):
    for name in GRIDS:
        yield f"{name}, by 256 trials", *versus(both, "release.sweep", name, rounds)


def algorithms(both, rounds):
    ways = ("alone", "with the same steps", "with their defaults")
    timed = race(
        {(when, way): (both[when], "release.together", way) for when in both for way in ways}, rounds
    )
    for way in ways[1:]:
        ratios = (timed[when, way].seconds / timed[when, "alone"].seconds for when in ("then", "now"))
        yield f"OTSG, CSO and averaged OTSG {way}, over OTSG alone", *compared(*ratios)


def rows(both, rounds):
    for name, (work, _) in ROWS.items():
        yield name, *versus(both, "work.ours", work, rounds)
    yield "256 points that share only draws", *versus(both, "work.ours", SWEEP._replace(steps=2000), rounds)
    for name in ("value", "forward_mode", "reverse_mode"):
        small = MAIN._replace(trials=256, steps=5000)
        yield f"rollout, {name.replace('_', ' ')}", *versus(both, f"work.{name}", small, rounds)


def command(sources, arguments, rounds, until_first_line):
    def seconds(source):
        to_first_line, to_end = command_seconds(arguments, PYTHONPATH=str(source), JAXIV_CACHE="")
        return to_first_line if until_first_line else to_end

    runs = [[seconds(source) for source in sources] for _ in range(rounds)]
    return compared(*map(statistics.median, zip(*runs, strict=True)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default=FIRST_RELEASE, metavar="COMMIT")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument(
        "--only", nargs="+", choices=["sweeps", "algorithms", "rows", "tune", "demo", "reproduce"]
    )
    args = parser.parse_args()
    print(f"Python {sys.version.split()[0]}, JAX {importlib.metadata.version('jax')}")
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.run(
            ["git", "archive", args.against, "jaxiv"], cwd=ROOT, check=True, stdout=subprocess.PIPE
        )
        subprocess.run(["tar", "-x", "-C", earlier], input=archive.stdout, check=True)
        with process(source=earlier) as then, process() as now:
            both, sources = {"then": then, "now": now}, (earlier, ROOT)
            demo = ["run", "demo", "--out", "out", "--no-plots"]
            parts = {
                "sweeps": lambda: sweeps(both, args.rounds),
                "algorithms": lambda: algorithms(both, args.rounds),
                "rows": lambda: rows(both, args.rounds),
                "tune": lambda: tuned(both),
                "demo": lambda: [("the demo's table", *command(sources, demo, args.rounds, True))],
                "reproduce": lambda: [("`jaxiv reproduce`", *command(sources, ["reproduce"], 1, False))],
            }
            header = ["work", f"{args.against}, s", "now, s", "times as fast"]
            table(header, (row for name in args.only or parts for row in parts[name]()))


if __name__ == "__main__":
    main()
