"""The shards of a job array, on one folder."""

import dataclasses
import errno
import fcntl
import importlib
import random
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from helpers import assert_same_numbers, in_process, one_line_error
from spread import PARTS, STUDY, contents, killed_command, stop_at, study_file, write_module

import jaxiv
from jaxiv import Completion, StorageError
from jaxiv.core import files
from jaxiv.storage import fingerprint


@pytest.fixture(scope="module")
def expected():
    return STUDY.run(workers=PARTS)


@pytest.fixture(params=["flock", "claims"])
def locks(request, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "no locks")

    if request.param == "claims":
        monkeypatch.setattr(fcntl, "flock", unsupported)


def test_shards_in_any_order_on_unlike_machines_and_what_is_missing(expected, tmp_path, monkeypatch):
    assert STUDY.run(out=tmp_path, shard=(3, 4)) == Completion(0.25, 1, 4)
    with pytest.raises(KeyboardInterrupt):
        STUDY.run(out=tmp_path, shard=(4, 4), progress=stop_at(0.1))
    with monkeypatch.context() as patch:
        patch.setattr("jaxiv.engine.devices.policy.cores", lambda: 24)
        completion = STUDY.run(out=tmp_path, shard=(1, 4))
    assert 0.5 < completion.done < 0.75 and completion.finished_parts == 2
    assert not (tmp_path / "result.nc").exists()
    finished = {path: data for path, data in contents(tmp_path).items() if path.stem.endswith(("-0", "-64"))}
    assert STUDY.run(out=tmp_path).identical(expected) and jaxiv.load(tmp_path).identical(expected)
    assert len(finished) == 2 and finished.items() <= contents(tmp_path).items()


def test_shards_that_start_at_once_also_extend_a_study(expected, locks, tmp_path):
    def run_all(study, count):
        with ThreadPoolExecutor(count) as threads:
            ended = threads.map(lambda k: study.run(out=tmp_path, shard=(k + 1, count)), range(count))
            assert max(completion.done for completion in ended) == 1

    run_all(STUDY, PARTS)
    assert STUDY.run(out=tmp_path).identical(expected)
    larger = dataclasses.replace(STUDY, steps=700, trials=192)
    run_all(larger, 2)
    assert_same_numbers(larger.run(out=tmp_path), larger.run(), rtol=1e-4)


def test_what_may_not_run_beside_a_shard_or_a_whole_run(locks, tmp_path):
    def refusing(*cases):
        def progress(done, total):
            for options, message in cases if done == total else ():
                with pytest.raises(StorageError, match=message):
                    STUDY.run(out=tmp_path, **options)
                refused.append(message)

        return progress

    refused = []
    busy = "shard 2 of .* is in use"
    beside_a_shard = [{"shard": (2, 4)}, {}, {"overwrite": True}, {"shard": (1, 4), "trials": 256}]
    STUDY.run(out=tmp_path, shard=(2, 4), progress=refusing(*((options, busy) for options in beside_a_shard)))
    STUDY.run(out=tmp_path, progress=refusing(({"shard": (1, 4)}, "is in use")))
    assert len(refused) == 5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--shard 1/4 --seed 1", "different study: seed was 0 and is now 1. Give every shard the same"),
        ("--shard 1/4 --trials 64", "trials was 128 and is now 64"),
        ("--shard 1/3", "is being run in 4 shards, not 3"),
        ("--shard 1/4 --overwrite", "a shard cannot overwrite"),
        ("--shard 0/4", "numbered from 1 to 4, so there is no shard 0"),
        ("--shard 5/4", "no shard 5"),
        ("--shard 1/0", "the number of shards must be"),
        ("--shard /4", "is not K/N"),
        ("--shard 1/4 --processes 2", "--shard joins no other process"),
    ],
)
def test_a_bad_shard_gets_one_line_and_loses_nothing(arguments, message, tmp_path):
    STUDY.run(out=tmp_path / "out", shard=(2, 4))
    saved = contents(tmp_path / "out")
    done = in_process("run", study_file(tmp_path), "--out", tmp_path / "out", *arguments.split())
    assert message in one_line_error(done) and contents(tmp_path / "out") == saved


def test_a_shard_in_python_needs_a_pair_and_a_folder(tmp_path):
    with pytest.raises(jaxiv.InputError, match="needs out"):
        STUDY.run(shard=(1, 2))
    with pytest.raises(jaxiv.InputError, match="must be a pair"):
        STUDY.run(shard="1/2", out=tmp_path)


def test_more_shards_than_parts(tmp_path):
    assert STUDY.run(out=tmp_path, shard=(9, 10)) == Completion(0, 0, PARTS)


def test_a_shard_that_is_killed_and_requeued(expected, tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "2")  # under srun too, a shard joins nobody
    arguments = ["run", study_file(tmp_path), "--out", tmp_path / "out", "--no-plots", "--workers", PARTS]
    killed_command(random.Random(0).randint(2, 5), *arguments, "--shard", "1/2")
    assert list(tmp_path.glob("out/checkpoint/.*.partial"))
    printed = in_process(*arguments, "--shard", "1/2").stdout
    assert "Shard 1/2 has finished. 50.0% of the study is done (2 of 4 parts finished)" in printed
    assert "128 trials after 600 steps" in in_process(*arguments, "--independent").stdout
    assert jaxiv.load(tmp_path / "out").identical(expected)
    assert not list(tmp_path.glob("out/checkpoint/.*.partial"))


def test_edited_code_on_another_machine_is_refused_before_any_shard_has_saved(tmp_path, monkeypatch):
    def run(machine, rate, shard):
        monkeypatch.setattr(fingerprint, "_surroundings", lambda: machine)
        monkeypatch.syspath_prepend(write_module(tmp_path / machine, rate))
        monkeypatch.delitem(sys.modules, "their_code", raising=False)
        algorithm = importlib.import_module("their_code").Descent(0.01)
        return jaxiv.simulate(STUDY.problem, algorithm, 50, 32, out=tmp_path / "out", shard=shard)

    run("first", 0.01, (2, 2))  # which has no part of its own
    with pytest.raises(StorageError, match="its first trials no longer come out"):
        run("second", 0.02, (1, 2))
    assert run("third", 0.01, (1, 2)).done == 1


def test_two_writers_of_one_file_never_mix(tmp_path, monkeypatch):
    both_written = threading.Barrier(2, timeout=60)
    monkeypatch.setattr(files, "_sync", lambda folder: None)
    monkeypatch.setattr("os.fsync", lambda _: both_written.wait())
    versions = [b"a" * 100, b"b" * 10]
    with ThreadPoolExecutor(2) as threads:
        list(threads.map(lambda content: files.write_atomically(tmp_path / "file", content), versions))
    assert (tmp_path / "file").read_bytes() in versions
