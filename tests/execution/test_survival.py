"""Saving, resuming and extending: nothing is lost, and the numbers do not change."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
import warnings

import numpy as np
import optax
import pytest
from helpers import DATA, assert_same_numbers, in_process, one_line_error
from spread import contents, stop_at

import jaxiv
from jaxiv import OTSG, StorageError
from jaxiv.engine.devices.compiled import CompiledScan
from jaxiv.execution import drive, job

PROBLEM = jaxiv.LinearIV(2, 3)


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(job, "STREAMS", 64)
    monkeypatch.setattr(drive, "segment_steps", lambda pace, streams: 71)


def run(out=None, steps=3000, trials=150, problem=PROBLEM, algorithm=None, **options):
    policy = jaxiv.Policy(lanes=32, threads=2)
    return jaxiv.simulate(problem, algorithm or OTSG(), steps, trials, out=out, policy=policy, **options)


@pytest.fixture
def steps_run(monkeypatch):
    """Stream steps that were really computed, padding included."""
    counted, advance = [], CompiledScan.advance

    def counting(self, tiles, clock):
        counted.append(len(tiles) * 32 * (clock.end - clock.start))
        return advance(self, tiles, clock)

    monkeypatch.setattr(CompiledScan, "advance", counting)
    return counted


@pytest.mark.parametrize("keep_trials", [True, False])
def test_an_interrupted_run_ends_with_exactly_the_same_numbers(keep_trials, tmp_path, steps_run):
    for share in (0.01, 0.3, 0.6):
        with pytest.raises(KeyboardInterrupt):
            run(tmp_path, keep_trials=keep_trials, progress=stop_at(share))
    with pytest.raises(StorageError, match="has not finished"):
        jaxiv.load(tmp_path)
    resumed = run(tmp_path, keep_trials=keep_trials)
    assert sum(steps_run) == 160 * 3000  # no step ran twice
    assert resumed.identical(run(keep_trials=keep_trials)) and resumed.identical(jaxiv.load(tmp_path))


def test_an_interrupted_sweep_resumes_on_other_tiles(tmp_path):
    def sweep(**options):
        return jaxiv.sweep(PROBLEM, [OTSG(), jaxiv.O2SLS()], {"problem.rho": [1, 2, 3]}, 500, 70, **options)

    with pytest.raises(KeyboardInterrupt):
        sweep(out=tmp_path, progress=stop_at(0.2))
    assert_same_numbers(sweep(out=tmp_path, policy=jaxiv.Policy(lanes=48, points=2)), sweep(), rtol=2e-3)


@pytest.mark.parametrize("keep_trials", [True, False])
def test_extending_redoes_nothing_and_keeps_the_earlier_result(keep_trials, tmp_path, steps_run):
    first = run(tmp_path, 700, 96, keep_trials=keep_trials)
    longer = run(tmp_path, 3000, 160, keep_trials=keep_trials)
    assert sum(steps_run) == 160 * 3000
    assert_same_numbers(longer, run(None, 3000, 160, keep_trials=keep_trials), rtol=1e-12)
    assert jaxiv.load(tmp_path / "result-700-steps-96-trials.nc").identical(first)
    assert jaxiv.load(tmp_path).identical(longer)


@pytest.mark.parametrize(
    ("before", "after", "message"),
    [
        ({}, {"seed": 1}, "seed was 0 and is now 1"),
        ({}, {"problem": PROBLEM.replace(rho=2)}, r"problem\.rho was 1\.0 and is now 2\.0"),
        ({}, {"dtype": "float64"}, "dtype was float32"),
        ({}, {"steps": 99}, "can only grow"),
        ({}, {"checkpoints": [7]}, "checkpoints up to step 100 changed"),
        ({"algorithm": OTSG(jaxiv.Theorem1())}, {"steps": 200}, "depend on the horizon"),
        (
            {"algorithm": OTSG(optax.constant_schedule(0.01))},
            {"algorithm": OTSG(optax.constant_schedule(0.02))},
            "code or data",
        ),
    ],
)
def test_a_changed_study_is_refused_and_nothing_is_touched(before, after, message, tmp_path):
    settings = {"steps": 100} | before
    run(tmp_path, **settings)
    saved = contents(tmp_path)
    with pytest.raises(StorageError, match=message):
        run(tmp_path, **settings | after)
    assert contents(tmp_path) == saved


@pytest.mark.parametrize("larger", [{"steps": 10**6}, {"trials": 5000}, {"steps": 9000, "trials": 200}])
def test_an_extension_that_was_given_up_locks_out_no_smaller_one(larger, tmp_path):
    run(tmp_path, 100)

    def stop(done, total):
        if done > 150 * 100 + 64 * 1000:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, **{"steps": 100} | larger, progress=stop)
    ahead = {p: c for p, c in contents(tmp_path).items() if p.suffix == ".npz" and np.load(p)["step"] > 300}
    assert bool(ahead) == ("steps" in larger)
    assert_same_numbers(run(tmp_path, 300, 170), run(None, 300, 170), rtol=1e-12)
    assert ahead.items() <= contents(tmp_path).items()
    with pytest.raises(StorageError, match="can only grow"):
        run(tmp_path, 200, 170)


def test_a_result_is_replaced_only_when_asked(tmp_path):
    run(tmp_path, 100)
    written = (tmp_path / "result.nc").stat().st_mtime_ns
    run(tmp_path, 100)
    assert (tmp_path / "result.nc").stat().st_mtime_ns == written
    shutil.rmtree(tmp_path / "checkpoint")
    with pytest.raises(StorageError, match="exists"):
        run(tmp_path, 100, seed=1)
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, 100, seed=1, overwrite=True, progress=stop_at(0.5))
    assert jaxiv.load(tmp_path).attrs["seed"] == 0  # until the new one is whole
    assert run(tmp_path, 100, seed=1).identical(jaxiv.load(tmp_path))


def test_damaged_and_newer_files(tmp_path):
    expected = run(tmp_path, 100)
    part, manifest = tmp_path / "checkpoint/part-0-0-64.npz", tmp_path / "checkpoint/manifest.json"
    good = part.read_bytes()
    for content in (good[: len(good) // 2], b"", good[:900] + b"????" + good[904:]):
        part.write_bytes(content)
        with pytest.raises(StorageError, match=r"part-0-0-64\.npz is truncated or damaged; delete"):
            run(tmp_path, 100)
    np.savez(part, format_version=1, step=np.array([print], object))
    with pytest.raises(StorageError, match="damaged"):  # a pickle is never loaded
        run(tmp_path, 100)
    part.unlink()
    assert run(tmp_path, 100).identical(expected)

    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 99}))
    with pytest.raises(StorageError, match=r"format version 99.*upgrade"):
        run(tmp_path, 100)
    manifest.write_text("{")
    with pytest.raises(StorageError, match="truncated"):
        run(tmp_path, 100)
    expected.assign_attrs(format_version=2).to_netcdf(tmp_path / "newer.nc", engine="h5netcdf")
    with pytest.raises(StorageError, match="format version 2"):
        jaxiv.load(tmp_path / "newer.nc")
    (tmp_path / "cut.nc").write_bytes((tmp_path / "result.nc").read_bytes()[:5000])
    with pytest.raises(StorageError, match="truncated"):
        jaxiv.load(tmp_path / "cut.nc")


def test_a_full_disk(tmp_path, monkeypatch):
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, progress=stop_at(0.2))
    saved, calls = contents(tmp_path), []

    def fsync(_):
        if calls.append(1) or len(calls) > 1:  # the manifest is written, then a part is not
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(StorageError, match="disk is full"):
        patch.setattr(os, "fsync", fsync)
        run(tmp_path)
    assert contents(tmp_path) == saved
    assert run(tmp_path).identical(run())


def test_the_first_saved_formats_still_open(tmp_path):
    shutil.copytree(DATA / "run-v1", tmp_path / "run")
    study = jaxiv.load_study(DATA / "study-v1.toml")
    added_since = ["theta_star", "mse_groups"]
    assert_same_numbers(
        jaxiv.load(tmp_path / "run"), study.run().drop_vars(added_since, errors="ignore"), rtol=1e-3
    )
    assert_same_numbers(
        study.run(steps=40, trials=12, out=tmp_path / "run"), study.run(steps=40, trials=12), rtol=1e-3
    )


LONG = """
steps = 1000
trials = 1024
[problem]
kind = "linear"
[[algorithm]]
kind = "otsg"
"""
# The command, with short segments and saves, so that it soon has something to lose.
SAVING_OFTEN = """
import runpy
from jaxiv.execution import drive
drive.SEGMENT_SECONDS = drive.SAVE_SECONDS = 0.05
runpy.run_module("jaxiv", run_name="__main__")
"""


def start_interruptible(arguments):
    """A shell's background jobs ignore SIGINT. Children inherit that, but never a handler."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        return subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True)
    finally:
        signal.signal(signal.SIGINT, inherited)


def test_the_command_survives_signals_and_refuses_a_second_process(tmp_path):
    (tmp_path / "study.toml").write_text(LONG)
    arguments = ["run", tmp_path / "study.toml", "--out", tmp_path / "out", "--no-plots"]
    part = tmp_path / "out/checkpoint/part-0-0-0.npz"

    def reached():
        return int(np.load(part)["step"]) if part.exists() else 0

    for number, status in ((signal.SIGKILL, -9), (signal.SIGINT, 130), (signal.SIGTERM, 143)):
        before = reached()
        # So many steps that it cannot finish first, however fast the machine.
        process = start_interruptible([sys.executable, "-c", SAVING_OFTEN, *arguments, "--steps", "1e9"])
        try:
            while reached() == before and process.poll() is None:
                time.sleep(0.05)
            if number == signal.SIGTERM:
                process.send_signal(signal.SIGSTOP)
                assert "in use by another" in in_process(*arguments).stderr
                process.send_signal(signal.SIGCONT)
            process.send_signal(number)
            message = process.communicate(timeout=60)[1]
        finally:
            process.kill()
        assert process.returncode == status and (number == signal.SIGKILL or "carries on" in message)
        assert reached() > before

    # Cut the study short just past where it is, to compare it with an uninterrupted one.
    steps = reached() + 1000
    plain = jaxiv.load_study(tmp_path / "study.toml")
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(action="ignore"):
        patch.setattr(job, "STREAMS", 8192)
        patch.setattr(drive, "segment_steps", lambda pace, streams: 10**5)
        expected = plain.run(steps=steps)
    assert in_process(*arguments, "--steps", steps).returncode == 0
    assert jaxiv.load(tmp_path / "out").identical(expected)
    assert "seed was 0" in one_line_error(in_process(*arguments, "--steps", 1000, "--seed", 1))
