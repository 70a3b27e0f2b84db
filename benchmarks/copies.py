"""The bytes that a GPU's programs copy to the host, counted as they run on any device."""

import warnings
from unittest import mock

import jaxiv
from jaxiv.engine.devices.placement import OneDevice

STEP = jaxiv.PowerLaw(0.2, 0.7, 20.0)
CHECKPOINTS = [10, 30]
# A CPU runs a GPU's programs slowly, so the problem is small. Each case has its algorithms and its metrics.
CASES = {
    "one algorithm": (jaxiv.SGD(STEP), None),
    "two, with a vector metric": (
        [jaxiv.SGD(STEP), jaxiv.OTSG(STEP, STEP)],
        {"estimate": lambda estimate, problem: estimate.theta},
    ),
}


def bytes_copied(case, trials, keep_trials):
    """At each checkpoint, by one tile of so many trials at two grid points."""
    algorithm, metrics = CASES[case]
    grid = {"alpha.scale": [0.1, 0.2]}
    policy = jaxiv.Policy("gpu", lanes=trials, points=2, block=2, devices=1)
    options = {"checkpoints": CHECKPOINTS, "metrics": metrics, "keep_trials": keep_trials, "policy": policy}
    with (
        mock.patch.object(OneDevice, "to_host", autospec=True, side_effect=OneDevice.to_host) as to_host,
        warnings.catch_warnings(action="ignore", category=jaxiv.JaxivWarning),
    ):
        jaxiv.sweep(jaxiv.LinearIV(), algorithm, grid, CHECKPOINTS[-1], trials, **options)
    assert to_host.called
    return sum(call.args[1].nbytes for call in to_host.call_args_list) / len(CHECKPOINTS)


def growing_copies(trials=(32_768, 131_072), cases=CASES, keep_trials=False):
    """A line for each case in which a tile with more trials copies more."""
    faults = []
    for case in cases:
        copied = [bytes_copied(case, count, keep_trials) for count in trials]
        for count, size in zip(trials, copied, strict=True):
            print(
                f"{case}, {count:,} trials: {size:,.0f} bytes a checkpoint, {size / count / 2:.2f} a stream"
            )
        if copied[-1] > copied[0]:
            faults.append(f"{case}: the bytes copied to the host grow with the trials")
    return faults


if __name__ == "__main__":
    raise SystemExit("\n".join(growing_copies()) or 0)
