"""Interleaved timing across processes, and peak memory.

`configure_cpu()` and the choice of cores hold for a whole process, and a baseline must not suffer from
ours. So each contender runs in the kind of process that suits it, and they take turns.
"""

import importlib
import multiprocessing
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

_runs = {}


class Timing(NamedTuple):
    seconds: float  # the median
    first: float  # what the first call took beyond that: compilation
    value: float


class Goals:
    """Formats ratios, and remembers those that fall short."""

    def __init__(self):
        self.short = []

    def at_least(self, name, ratio, least):
        return self._judged(name, ratio, least, least is None or ratio >= least)

    def at_most(self, name, ratio, most):
        return self._judged(name, ratio, most, most is None or ratio <= most)

    def _judged(self, name, ratio, goal, met):
        if not met:
            self.short.append(f"{name}: {ratio:.3g}, where the goal is {goal:g}")
        return f"{ratio:,.0f}" if ratio >= 1000 else f"{ratio:.3g}"

    def report(self):
        print("\n" + "\n".join(self.short or ["Every goal is met."]))


def _start(kind, source):
    if source:  # forget this checkout's package, and the modules that have bound it
        sys.path.insert(0, source)
        for name in [
            name
            for name in sys.modules
            if name.partition(".")[0] in ("jaxiv", "work", "own", "sharing", "speed")
        ]:
            del sys.modules[name]
    if kind == "one core":
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    if kind == "avx2":
        os.environ["XLA_FLAGS"] = "--xla_cpu_max_isa=AVX2"
    if kind != "plain":
        import jaxiv

        jaxiv.configure_cpu()


def process(kind="configured", source=None):
    """One that is "configured", "plain" (no `configure_cpu()`), "one core" or "avx2"."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _start, (kind, source))


def timed_once(name, work):
    if (name, work) not in _runs:
        module, function = name.split(".")
        _runs[name, work] = getattr(importlib.import_module(module), function)(work)
    if _runs[name, work] is None:
        return None
    began = time.perf_counter()
    value = float(_runs[name, work]())
    return time.perf_counter() - began, value


def race(contenders, rounds):
    """A `Timing` for each of {label: (process, "module.function", work)} that can run here."""
    firsts = {label: where.submit(timed_once, *what).result() for label, (where, *what) in contenders.items()}
    seconds = {label: [] for label, first in firsts.items() if first}
    for _ in range(rounds):
        for label, taken in seconds.items():
            where, *what = contenders[label]
            taken.append(where.submit(timed_once, *what).result()[0])
    medians = {label: statistics.median(taken) for label, taken in seconds.items()}
    return {label: Timing(m, max(firsts[label][0] - m, 0), firsts[label][1]) for label, m in medians.items()}


def _with_peak(function, arguments):
    value = function(*arguments)
    return value, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e9 / 1024
    )


def alone(function, *arguments):
    """`function(*arguments)` in a fresh process, and that process's peak memory in GB."""
    with process() as fresh:
        return fresh.submit(_with_peak, function, arguments).result()


def table(header, rows):
    """Markdown, printed as the rows come."""
    print(f"\n| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def command_seconds(arguments, **environment):
    """How long a jaxiv command takes until its first line of output, and until its end."""
    with tempfile.TemporaryDirectory() as folder:
        began, command = time.perf_counter(), [sys.executable, "-m", "jaxiv", *arguments]
        with subprocess.Popen(
            command, stdout=subprocess.PIPE, cwd=folder, env=os.environ | environment
        ) as running:
            running.stdout.readline()
            first = time.perf_counter() - began
            running.stdout.read()
        if running.returncode:
            sys.exit(f"{command} failed")
        return first, time.perf_counter() - began
