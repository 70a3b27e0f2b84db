"""This checkout against an earlier commit, in interleaved runs, to show whether anything has become slower.

Run nothing else meanwhile.
"""

import argparse
import importlib.metadata
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import Goals, process, race, table
from speed import MAIN, ROWS, SIZES

LAST_RELEASE = "c2278f5"
ROOT = Path(__file__).parent.parent
NO_SLOWER = 0.95
ROLLOUT = MAIN._replace(trials=256, steps=5000)
# Each case is a function of work.py, and its work.
CASES = {
    **{name: ("ours", work) for name, (work, _) in ROWS.items()},
    **{f"OTSG ({work.d_x}, {work.d_z}), {work.trials:,} trials": ("ours", work) for work in SIZES},
    "exact 2SLS (8, 16)": ("ours", MAIN._replace(algorithm="2sls")),
    "256 points that share only draws": ("ours", MAIN._replace(trials=256, steps=2000, points=256)),
    "rollout": ("value", ROLLOUT),
    "its gradient in forward mode": ("forward_mode", ROLLOUT),
    "its gradient in reverse mode": ("reverse_mode", ROLLOUT),
}
goals = Goals()


def rows(earlier, now, only, rounds):
    for name, (function, work) in CASES.items():
        if only in name:
            timed = race({where: (where, f"work.{function}", work) for where in (earlier, now)}, rounds)
            np.testing.assert_allclose(timed[now].value, timed[earlier].value, rtol=1e-3)
            ratio = goals.at_least(name, timed[earlier].seconds / timed[now].seconds, NO_SLOWER)
            yield name, f"{timed[earlier].seconds:.2f}", f"{timed[now].seconds:.2f}", ratio


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default=LAST_RELEASE, metavar="COMMIT")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--rows", default="", help="only the rows whose names hold this text")
    args = parser.parse_args()
    print(f"Python {sys.version.split()[0]}, JAX {importlib.metadata.version('jax')}")
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(
            ["git", "archive", args.against, "jaxiv"], cwd=ROOT, check=True, stdout=subprocess.PIPE
        )
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        with process(source=folder) as earlier, process() as now:
            header = ["work", f"{args.against}, s", "now, s", "times as fast"]
            table(header, rows(earlier, now, args.rows, args.rounds))
    goals.report()


if __name__ == "__main__":
    main()
