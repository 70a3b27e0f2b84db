"""`executor=` on threads, on a pool of processes and on a dask cluster. All listen on 127.0.0.1 alone."""

import contextlib
import dataclasses
import importlib
import multiprocessing
import os
import random
import signal
import socket
import sys
import threading
import traceback
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import distributed
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_same_numbers, in_process, one_line_error
from spread import PARTS, STEPS, STUDY, TRIALS, contents, killed_command, stop_at, study_file, write_module

import jaxiv
from jaxiv.cli import scheduler
from jaxiv.execution import tasks
from jaxiv.simulation.cluster import executors, remote
from jaxiv.simulation.worker import Worker

PROBLEM = STUDY.problem
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}


@pytest.fixture(scope="module")
def expected():
    return STUDY.run(workers=PARTS)


@pytest.fixture(autouse=True)
def one_segment_in_each_task(monkeypatch):
    monkeypatch.setattr(tasks, "task_seconds", lambda workers, state_bytes: 0)


# A worker starts without our settings, and with a flag that makes it another kind of machine.
UNCONFIGURE = r"""
import os, re
flags = re.sub(r"--xla_backend_extra_options=\S+", "", os.environ.get("XLA_FLAGS", ""))
os.environ["XLA_FLAGS"] = flags + " --xla_cpu_enable_fast_math=false"
os.environ.pop("XLA_PYTHON_CLIENT_PREALLOCATE", None)
"""


@pytest.fixture(scope="module")
def pool():
    """One process, so that a test can change it and know where its tasks will run."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), exec, (UNCONFIGURE, {})) as pool:
        yield pool


@pytest.fixture(scope="module")
def client():
    cluster = distributed.LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK)
    with cluster, distributed.Client(cluster) as client:
        yield client


def run_in(pool, code):
    return pool.submit(eval, code, {}).result()


class Shuffling(Executor):
    """Runs a task chosen at random whenever the caller waits, and notes the most that were ever queued."""

    _max_workers = 2

    def __init__(self, seed, monkeypatch):
        self.queued, self.most_queued, self.random = [], 0, random.Random(seed)
        monkeypatch.setattr(executors.Adapter, "watch", lambda _: self.run_one())

    def submit(self, function, *arguments):
        self.queued.append((future := Future(), function, arguments))
        self.most_queued = max(self.most_queued, len(self.queued))
        return future

    def run_one(self):
        future, function, arguments = self.queued.pop(self.random.randrange(len(self.queued)))
        future.set_result(function(*arguments))


def test_the_order_in_which_tasks_end_changes_nothing(monkeypatch):
    study = dataclasses.replace(STUDY, trials=384, keep_trials=False)
    alone = study.run(workers=12)
    for seed in range(3):
        executor = Shuffling(seed, monkeypatch)
        assert study.run(executor=executor, workers=12).identical(alone)
        assert executor.most_queued == 4  # of 12 parts


def test_each_trial_is_that_of_one_process(pool):
    seen = []
    result = STUDY.run(executor=pool, workers=PARTS, progress=lambda *counts: seen.append(counts))
    assert_same_numbers(result, STUDY.run(), rtol=1e-4)
    assert len(seen) > PARTS and seen == sorted(seen) and seen[-1] == (STEPS * TRIALS, STEPS * TRIALS)
    environment = run_in(pool, "dict(__import__('os').environ)")
    assert "xla_cpu_small_while_loop_byte_threshold" in environment["XLA_FLAGS"]
    assert environment["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"


def test_the_default_trials_are_spread_and_the_cuts_ignore_the_machine(tmp_path, monkeypatch):
    def files_of_parts(cores):
        monkeypatch.setattr("jaxiv.engine.devices.policy.cores", lambda: cores)
        with ThreadPoolExecutor(32) as threads:
            dataclasses.replace(STUDY, trials=1024).run(executor=threads, out=tmp_path / str(cores))
        return sorted(path.name for path in tmp_path.glob(f"{cores}/checkpoint/part-*"))

    assert len(parts := files_of_parts(1)) == 32 and files_of_parts(24) == parts


def test_a_sweep_and_a_horizon_study_take_an_executor():
    arguments = PROBLEM, [jaxiv.OTSG(), jaxiv.SGD()], {"problem.rho": [1, 2, 3]}, 20, 64
    with ThreadPoolExecutor(2) as threads:
        assert jaxiv.sweep(*arguments, executor=threads).identical(jaxiv.sweep(*arguments, workers=2))
        spread = jaxiv.horizon_study(PROBLEM, [50, 90], jaxiv.OTSG(), 64, executor=threads)
    assert_same_numbers(spread, jaxiv.horizon_study(PROBLEM, [50, 90], jaxiv.OTSG(), 64), rtol=1e-4)


def test_a_run_that_is_stopped_resumes_and_extends_with_no_step_taken_twice(expected, tmp_path, monkeypatch):
    taken, run = [], Worker.run

    def counting(self, task):
        part = run(self, task)
        taken.append((part.step - task.start.step) * (task.key.trials.stop - task.key.trials.start))
        return part

    monkeypatch.setattr(Worker, "run", counting)
    for share in (0.2, 0.6):
        executor = Shuffling(0, monkeypatch)
        with pytest.raises(KeyboardInterrupt):
            STUDY.run(executor=executor, workers=PARTS, out=tmp_path, progress=stop_at(share))
        assert executor.queued and all(future.cancelled() for future, *_ in executor.queued)
    assert STUDY.run(executor=Shuffling(1, monkeypatch), out=tmp_path).identical(expected)
    larger = dataclasses.replace(STUDY, steps=700, trials=192)
    assert_same_numbers(larger.run(executor=Shuffling(2, monkeypatch), out=tmp_path), larger.run(), rtol=1e-4)
    assert sum(taken) == 700 * 192


def test_a_task_is_longer_only_if_its_handover_costs_more(monkeypatch):
    monkeypatch.undo()
    few, many, large = (tasks.task_seconds(*given) for given in [(2, 10**5), (1000, 10**5), (2, 10**8)])
    assert few < min(many, large) and max(many, large) < tasks.task_seconds(10**6, 10**9) == 120


def test_classes_and_closures_from_a_notebook(pool):
    shrink = 0.9

    class Noisy(jaxiv.Problem):
        theta_star = np.ones(2)

        def sample(self, key):
            z = jax.random.normal(key, (3,))
            return jaxiv.Row(z[:2], z[:2], z.sum())

    class Descent(jaxiv.Algorithm):
        rate: float = 0.01

        def init(self, d_x, d_z):
            return jaxiv.State(jnp.zeros(d_x))

        def step(self, state, row, t):
            return jaxiv.State(state.theta - shrink * self.rate * row.x * (row.x @ state.theta - row.y))

    def run(**options):
        metrics = {"first": lambda estimate, problem: shrink * estimate.theta[0]}
        return jaxiv.simulate(Noisy(), Descent(0.02), 20, 32, metrics=metrics, **options)

    with jax.threefry_partitionable(False):  # which changes what `sample` draws
        assert_same_numbers(run(executor=pool), run(), rtol=1e-4)


def test_an_error_in_users_code_arrives_with_its_traceback(pool):
    caller = os.getpid()

    class Peculiar(Exception):
        def __init__(self, two, arguments):  # so that it cannot be unpickled
            super().__init__(two + arguments)

    for error, raised in [(KeyError, KeyError), (lambda text: Peculiar(text, "!"), jaxiv.JaxivError)]:

        def fails_on_a_worker(estimate, problem, error=error):
            if os.getpid() != caller:
                raise error("only there")
            return estimate.theta[0]

        with pytest.raises(raised, match="only there") as caught:
            STUDY.run(executor=pool, metrics={"mine": fails_on_a_worker})
        assert "in fails_on_a_worker" in "".join(traceback.format_exception(caught.value))


def test_a_worker_with_another_version_of_the_users_code(pool, tmp_path, monkeypatch):
    def run(**options):
        return jaxiv.simulate(PROBLEM, algorithm, 50, 32, **options)

    def install_on_the_worker(version, rate):
        run_in(pool, f"__import__('sys').path.insert(0, {str(write_module(tmp_path / version, rate))!r})")
        run_in(pool, "__import__('sys').modules.pop('their_code', None) and None")

    run_in(pool, "0")  # it has started, and will not inherit the path
    monkeypatch.syspath_prepend(write_module(tmp_path / "callers", "0.01"))
    monkeypatch.delitem(sys.modules, "their_code", raising=False)
    algorithm = importlib.import_module("their_code").Descent(0.01)
    with pytest.raises(jaxiv.InputError, match=r"cannot find your code .*their_code"):
        run(executor=pool)
    install_on_the_worker("edited", "0.02")
    with pytest.raises(jaxiv.InputError, match="another version of your code: its first trials"):
        run(executor=pool, out=tmp_path / "out")
    assert not list(tmp_path.glob("out/checkpoint/part-*"))
    install_on_the_worker("traced otherwise", "row.x / row.x * 0.01")
    assert_same_numbers(run(executor=pool, out=tmp_path / "out"), run(), rtol=1e-4)


def test_a_worker_with_another_jaxiv_or_with_none(pool, monkeypatch):
    run_in(pool, "__import__('sys').modules.update({'jaxiv.simulation.cluster.remote': None})")
    with pytest.raises(jaxiv.InputError, match="a worker lacks the caller's jaxiv"):
        STUDY.run(executor=pool)
    run_in(pool, "__import__('sys').modules.pop('jaxiv.simulation.cluster.remote')")
    monkeypatch.setattr(remote, "release", lambda: "9.9")
    with pytest.raises(jaxiv.InputError, match=rf"has jaxiv {jaxiv.__version__} .*the caller has 9\.9"):
        STUDY.run(executor=pool)


def test_bad_executors_are_refused_before_the_folder_is_touched(pool, tmp_path):
    STUDY.run(workers=PARTS, out=tmp_path)
    saved = contents(tmp_path)
    lock = threading.Lock()
    forked = ProcessPoolExecutor(2, multiprocessing.get_context("fork"))
    for options, message in [
        ({"executor": forked}, "forked.*spawn"),
        ({"executor": "tcp://127.0.0.1:8786"}, "must be a dask Client or"),
        ({"executor": pool, "workers": 0}, "workers must be at least 1"),
        ({"executor": pool, "metrics": {"m": lambda e, _: lock and e.theta[0]}}, "cannot be sent.*lock"),
    ]:
        with pytest.raises(jaxiv.InputError, match=message):
            STUDY.run(out=tmp_path, overwrite=True, **options)
    assert contents(tmp_path) == saved


def test_a_fork_that_the_executor_hides_is_refused_by_the_worker(monkeypatch):
    monkeypatch.setattr(remote, "_PROCESS_ID", -1)
    with ThreadPoolExecutor(1) as threads, pytest.raises(jaxiv.InputError, match="forked"):
        STUDY.run(executor=threads)


def test_a_pool_that_has_lost_a_process_says_how_to_carry_on():
    broken = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), os._exit, (1,))
    with broken, pytest.raises(jaxiv.JaxivError, match=r"terminated abruptly.*same call carries on"):
        STUDY.run(executor=broken)


@pytest.mark.parametrize(("workers", "share"), [(1, 16), (3, 5), (40, 1), (None, 1)])
def test_the_workers_of_a_machine_divide_its_cores(workers, share, monkeypatch):
    monkeypatch.setattr(remote, "cores", lambda: 16)
    assert remote._share_of_cores(workers) == share


def test_a_dask_cluster_survives_the_death_of_its_caller_and_of_a_worker(expected, client, tmp_path):
    moments = random.Random(0)
    arguments = ["run", study_file(tmp_path), "--out", tmp_path / "out", "--no-plots", "--workers", PARTS]
    arguments += ["--scheduler", client.scheduler.address]
    killed_command(moments.randint(2, 4), *arguments)
    victims = [moments.choice(sorted(client.run(os.getpid).values()))]

    def kill_a_worker(done, total):
        if victims and done > total / 2:
            os.kill(victims.pop(), signal.SIGKILL)

    result = STUDY.run(executor=client, out=tmp_path / "out", progress=kill_a_worker)
    assert not victims and result.identical(expected) and jaxiv.load(tmp_path / "out").identical(expected)
    assert "already finished" in in_process(*arguments).stdout


def test_a_dask_worker_runs_as_many_threads_as_it_was_given(client):
    def running_threads():
        return sum(thread.name.startswith("jaxiv run") for thread in threading.enumerate())

    STUDY.run(executor=client, policy=jaxiv.Policy(lanes=32))
    assert max(client.run(running_threads).values()) == 1


def test_a_scheduler_that_does_not_answer(tmp_path, monkeypatch):
    monkeypatch.setattr(scheduler, "CONNECT_SECONDS", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as mute:
        address = f"tcp://127.0.0.1:{mute.getsockname()[1]}"
        done = in_process("run", study_file(tmp_path), "--out", tmp_path / "out", "--scheduler", address)
    assert f"no dask scheduler answered at {address}" in one_line_error(done)
    assert not (tmp_path / "out").exists()


def test_a_scheduler_that_falls_silent_or_has_no_workers(monkeypatch):
    monkeypatch.setattr(executors, "CENSUS_SECONDS", 0)
    monkeypatch.setattr(executors, "EMPTY_SECONDS", 0)
    with contextlib.ExitStack() as stack:
        cluster = stack.enter_context(distributed.LocalCluster(n_workers=0, **LOOPBACK))
        client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
        with pytest.raises(jaxiv.JaxivWarning, match="no workers"):
            STUDY.run(executor=client)

        thawed = threading.Event()
        other_loop = stack.enter_context(distributed.Client(cluster.scheduler_address, set_as_default=False))
        stack.callback(thawed.set)
        monkeypatch.setattr(executors, "SILENCE_SECONDS", 0.2)
        cluster.scheduler.loop.add_callback(thawed.wait, 60)
        with pytest.raises(jaxiv.JaxivError, match="does not answer"):
            STUDY.run(executor=other_loop)
