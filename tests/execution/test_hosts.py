"""The processes of `init_distributed`, played by threads on 127.0.0.1. engine/two_hosts.py has real ones."""

import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import pytest
from spread import PARTS, STUDY, TRIALS

import jaxiv
from jaxiv.engine.devices import distributed
from jaxiv.execution import meeting, tasks
from jaxiv.execution.meeting import GREETING, Address, LostContact, Meeting
from jaxiv.simulation.cluster import hosts
from jaxiv.simulation.worker import Worker

TOKEN = b"0123456789abcdef"


@pytest.fixture
def leader():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        yield Address("127.0.0.1", listener.getsockname()[1], TOKEN, listener)


@pytest.fixture
def on_three_hosts(leader, monkeypatch):
    """Calls a function of the process's number in each of three, and gives their futures."""
    this = threading.local()

    def address():
        return leader._replace(listener=None) if this.process else leader

    monkeypatch.setattr(jax, "process_count", lambda: 3)
    monkeypatch.setattr(jax, "process_index", lambda: getattr(this, "process", 0))
    monkeypatch.setattr(hosts, "leaders_address", address)
    monkeypatch.setattr(tasks, "task_seconds", lambda workers, state_bytes: 0)

    def as_process(process, function):
        this.process = process
        return function(process)

    def run(function):
        with ThreadPoolExecutor(3) as threads:
            return [threads.submit(as_process, process, function) for process in range(3)]

    return run


@pytest.fixture(scope="module")
def expected():
    return STUDY.run(workers=PARTS)


@pytest.mark.parametrize("saves", [False, True])
def test_each_gets_the_result_and_a_state_travels_only_to_be_saved(
    saves, expected, on_three_hosts, tmp_path, monkeypatch
):
    receivers_of_states, unpack = [], hosts._unpacked_part

    def unpacked_part(content):
        part = unpack(content)
        if part.state:
            receivers_of_states.append(jax.process_index())
        return part

    def run(process):
        seen = []
        out = tmp_path / str(process) if saves else None
        result = STUDY.run(workers=PARTS, out=out, progress=lambda *counts: seen.append(counts))
        assert seen[-1] == (STUDY.steps * TRIALS,) * 2
        return result

    monkeypatch.setattr(hosts, "_unpacked_part", unpacked_part)
    assert all(future.result().identical(expected) for future in on_three_hosts(run))
    assert set(receivers_of_states) == ({0} if saves else set())
    assert [path.name for path in tmp_path.iterdir()] == (["0"] if saves else [])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"overwrite": True}, "to process 2, overwrite was False and is now True"),
        ({"policy": jaxiv.Policy(lanes=64)}, "to process 2, policy.lanes was not set"),
        ({"trials": 0}, "trials must be at least 1"),
        ({"executor": ThreadPoolExecutor(1)}, "leave executor out"),
    ],
)
def test_if_one_call_differs_all_stop(change, message, on_three_hosts, tmp_path):
    for future in on_three_hosts(lambda process: STUDY.run(out=tmp_path, **change if process == 2 else {})):
        with pytest.raises(jaxiv.InputError, match=message) as caught:
            future.result()
        assert hosts.raised_everywhere(caught.value)
    assert not list(tmp_path.iterdir())


def test_the_leaders_folder_and_anothers_task_can_fail_them_all(on_three_hosts, tmp_path, monkeypatch):
    (tmp_path / "result.nc").touch()
    for future in on_three_hosts(lambda process: STUDY.run(out=tmp_path)):
        assert isinstance(future.exception(), jaxiv.StorageError) and "exists" in str(future.exception())

    def fails_in_the_second(self, task, run=Worker.run):
        return 1 / 0 if jax.process_index() == 1 else run(self, task)

    monkeypatch.setattr(Worker, "run", fails_in_the_second)
    first, second, third = (
        future.exception() for future in on_three_hosts(lambda _: STUDY.run(workers=PARTS))
    )
    assert isinstance(second, ZeroDivisionError) and "in fails_in_the_second" in str(first.__cause__)
    assert str(first) == str(third) == "process 1 failed: ZeroDivisionError: division by zero"


def test_all_hear_of_a_process_that_is_lost_and_none_waits_for_it(on_three_hosts, monkeypatch):
    def ends_in_the_third(self, task, run=Worker.run):
        if jax.process_index() == 2:
            raise SystemExit
        return run(self, task)

    monkeypatch.setattr(Worker, "run", ends_in_the_third)
    for future in on_three_hosts(lambda _: STUDY.run(workers=PARTS))[:2]:
        with pytest.raises(LostContact, match="process 2, which has stopped") as caught:
            future.result()
        assert not hosts.raised_everywhere(caught.value)


def test_no_wait_is_endless(leader, monkeypatch):
    monkeypatch.setattr(meeting, "JOIN_SECONDS", 0.2)
    monkeypatch.setattr(distributed, "SILENCE_SECONDS", 0.2)
    monkeypatch.setattr(distributed, "ANNOUNCEMENT_SECONDS", 0.1)

    def greeting(token):
        connection = socket.create_connection((leader.host, leader.port))
        connection.sendall(GREETING.pack(token, 1))
        return connection

    with greeting(b"of another run"), pytest.raises(LostContact, match="process 1, which made no such call"):
        Meeting(leader, 0, 2)
    with greeting(TOKEN), pytest.raises(LostContact, match="process 1, which has been silent"):
        Meeting(leader, 0, 2).receive()
    with pytest.raises(LostContact, match="process 0, which has been silent"):
        Meeting(leader._replace(listener=None), 1, 2).receive()

    released = threading.Event()
    monkeypatch.setattr(distributed, "_first_row_of_all", lambda text: released.wait(60))
    with pytest.raises(jaxiv.JaxivError, match=r"no answer in 0\.1 s"):
        distributed.from_leader(b"")
    released.set()


def test_a_busy_process_is_not_taken_for_a_lost_one(leader, monkeypatch):
    monkeypatch.setattr(distributed, "SILENCE_SECONDS", 1.5)
    second = Meeting(leader._replace(listener=None), 1, 2)
    first = Meeting(leader, 0, 2)
    threading.Timer(2, second.send, (0, b"late"), {"part": True}).start()
    assert first.receive() == (1, {"part": True}, b"late")
    second.close()
    with pytest.raises(LostContact, match="process 1, which has stopped"):
        first.receive()
    first.close()
