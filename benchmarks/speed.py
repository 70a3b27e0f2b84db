"""Every speed target, as medians of interleaved runs. Prints the tables of docs/speed.md and draws its chart.

Run nothing else meanwhile.
"""

import argparse
import importlib.metadata
import math
import os
import statistics
import sys
import tempfile
from pathlib import Path

from harness import command_seconds, process, race, table
from work import CORES, Work

MAIN = Work("otsg", 8, 16, 4096, 10_000)
# The work, and the ratios to reach against each baseline.
ROWS = {
    "OTSG (8, 16), 4,096 trials": (MAIN, {"Numba": 3, "textbook JAX": 8, "C": 0.7}),
    "TOSG (8, 16), 4,096 trials": (
        MAIN._replace(algorithm="tosg"),
        {"Numba": 3, "textbook JAX": 8, "C": 0.7},
    ),
    "OTSG (1, 1), 4,096 trials": (Work("otsg", 1, 1, 4096, 50_000), {"Numba": 3, "C": 0.9}),
    "OTSG (8, 16), 50 trials": (Work("otsg", 8, 16, 50, 100_000), {"Numba": 2}),
    "O2SLS (8, 16), 4,096 trials": (Work("o2sls", 8, 16, 4096, 2000), {"Numba": 2}),
    "OTSG (8, 16), float64": (Work("otsg", 8, 16, 4096, 1000, "float64"), {"textbook JAX": 1}),
    "OTSG (32, 64), 512 trials": (Work("otsg", 32, 64, 512, 1500), {"textbook JAX": 1}),
    "OTSG (128, 256), 64 trials": (Work("otsg", 128, 256, 64, 1500), {"textbook JAX": 1}),
    "OTSG (8, 16), one stream": (Work("otsg", 8, 16, 1, 300_000), {"textbook JAX": 1}),
}
BASELINES = ("textbook JAX", "NumPy", "Numba", "C")


def against(ratio, target, at_most=False):
    if target is None:
        return f"{ratio:.3g}"
    met = ratio <= target if at_most else ratio >= target
    return f"{ratio:.3g} (target {target})" if met else f"**{ratio:.3g} (missed {target})**"


def rates(work, configured, plain, rounds):
    """Millions of steps a second for each implementation, and jaxiv's compile time."""
    contenders = {"jaxiv": (configured, "work.ours", work), "unconfigured": (plain, "work.ours", work)}
    contenders["Numba"] = (plain, "baselines.numba", work)
    if work.trials > 1:  # its rate does not depend on the horizon, and it would take minutes
        contenders["NumPy"] = (plain, "baselines.numpy", work._replace(steps=work.steps // 20))
    if work.algorithm != "o2sls" and work.dtype == "float32" and work.trials > 1:
        contenders["C"] = (plain, "baselines.c", work)
    # The textbook gets the best of four ways to run it, found on a shorter horizon.
    ways = [
        (where, f"baselines.{name}")
        for where in (plain, configured)
        for name in ("textbook", "threaded_textbook")
    ]
    heats = race({way: (*way, work._replace(steps=work.steps // 20)) for way in ways}, 2)
    contenders["textbook JAX"] = (*min(heats, key=lambda way: heats[way].seconds), work)
    timed = race(contenders, rounds)
    for label, timing in timed.items():
        # One trial's squared error has a standard deviation of at most 1.5 times its mean.
        if label != "NumPy" and abs(timing.value / timed["jaxiv"].value - 1) > 8 / work.trials**0.5:
            sys.exit(f"{label} computed something else: {timing.value} against {timed['jaxiv'].value}")
    found = {label: contenders[label][2].size / timing.seconds / 1e6 for label, timing in timed.items()}
    return found, timed["jaxiv"].first


def main_rows(configured, plain, rounds, measured, only):
    for name, (work, targets) in ROWS.items():
        if only in name:
            found, compiling = rates(work, configured, plain, rounds)
            measured[name] = found
            ratios = [
                against(found["jaxiv"] / found[b], targets.get(b)) if b in found else "" for b in BASELINES
            ]
            bare = against(found["unconfigured"] / found["textbook JAX"], 1)
            yield name, f"{found['jaxiv']:.3g}", *ratios, bare, f"{compiling:.1f}"


def other_rows(configured, plain, rounds):
    sweep = Work("otsg", 8, 16, 256, 10_000, points=256)
    contenders = {"sweep": (configured, "work.ours", sweep), "single": (configured, "work.ours", MAIN)}
    timed = race(contenders | {"numba": (plain, "baselines.numba", sweep._replace(trials=8))}, rounds)
    pace = sweep.size / timed["sweep"].seconds
    yield (
        "sweep of 256 points that share only draws, over a single run's rate",
        against(pace * timed["single"].seconds / MAIN.size, 2),
    )
    yield (
        "the same, over Numba with shared draws",
        against(pace * timed["numba"].seconds / (sweep.size / 32), None),
    )

    small = MAIN._replace(trials=256, steps=5000)
    timed = race(
        {name: (configured, f"work.{name}", small) for name in ("value", "forward_mode", "reverse_mode")},
        rounds,
    )
    for mode in ("forward", "reverse"):
        ratio = timed[f"{mode}_mode"].seconds / timed["value"].seconds
        yield (
            f"gradient for 6 step parameters in {mode} mode, over the plain run",
            against(ratio, 6, at_most=True),
        )

    if hasattr(os, "sched_setaffinity"):
        with process("one core") as one:
            kinds = {"jaxiv": "work.ours", "C": "baselines.c"}
            timed = race(
                {(k, w): (w, name, MAIN) for k, name in kinds.items() for w in (one, configured)}, 2 * rounds
            )
            for kind in (kind for kind in kinds if (kind, one) in timed):
                ratio = timed[kind, one].seconds / timed[kind, configured].seconds
                yield (
                    f"{CORES} cores over one, {kind}",
                    against(ratio, round(0.9 * CORES, 1) if kind == "jaxiv" else None),
                )


def command_rows(rounds):
    def seconds(*arguments, cache=""):
        return command_seconds(arguments, JAXIV_CACHE=cache)

    demo = ("run", "demo", "--out", "out")
    with tempfile.TemporaryDirectory() as cache:
        seconds(*demo, cache=cache)
        runs = [(seconds(*demo), seconds(*demo, cache=cache), seconds("--help")) for _ in range(rounds)]
    cold, cached, help_ = (
        [statistics.median(times) for times in zip(*kind, strict=True)] for kind in zip(*runs, strict=True)
    )
    for name, (first, end), target in (("cold", cold, 5), ("with the compilation cache", cached, 2.5)):
        yield f"seconds to the demo's table, {name}", against(first, target, at_most=True)
        yield "the same, until its plots are saved", against(end, None)
    yield "seconds for `--help`", against(help_[1], 0.3, at_most=True)


def chart(measured, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 2.1 * math.ceil(len(measured) / 3)), layout="constrained")
    for i, (name, found) in enumerate(measured.items()):
        ax = figure.add_subplot(math.ceil(len(measured) / 3), 3, i + 1)
        labels = [label for label in ("NumPy", "textbook JAX", "Numba", "C", "jaxiv") if label in found]
        bars = ax.barh(
            labels,
            [found[k] for k in labels],
            color=["#0072B2" if k == "jaxiv" else "#AAAAAA" for k in labels],
        )
        ax.bar_label(bars, fmt=lambda rate: f"{float(f'{rate:.3g}'):g}", padding=2, fontsize="small")
        ax.set_title(name, loc="left", fontsize="medium")
        ax.spines[["top", "right"]].set_visible(False)
        ax.margins(x=0.15)
    figure.supxlabel("millions of steps a second", fontsize="medium")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument(
        "--only", default="", help='the rows with this text in their name, or "other", or "commands"'
    )
    parser.add_argument("--chart", type=Path, default=Path("out/speed.png"))
    args, measured = parser.parse_args(), {}
    print(f"Python {sys.version.split()[0]}, JAX {importlib.metadata.version('jax')}, {CORES} cores")
    with process() as configured, process("plain") as plain:
        header = [
            "work",
            "M steps/s",
            *(f"x {b}" for b in BASELINES),
            "x textbook, unconfigured",
            "compile, s",
        ]
        table(header, main_rows(configured, plain, args.rounds, measured, args.only))
        if args.only in ("", "other"):
            table(["measure", "ratio"], other_rows(configured, plain, args.rounds))
    if args.only in ("", "commands"):
        table(["command", "seconds"], command_rows(args.rounds))
    if measured:
        chart(measured, args.chart)
        print(f"\nThe chart is {args.chart}")


if __name__ == "__main__":
    main()
