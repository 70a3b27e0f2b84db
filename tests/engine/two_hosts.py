"""Runs on two processes: `two_hosts.py SCENE FOLDER`. It needs a network namespace."""

import fcntl
import signal
import socket
import struct
import subprocess
import sys
from pathlib import Path

STUDY = """
steps = 100
trials = 10_001
keep_trials = false
[problem]
kind = "linear"
[[algorithm]]
kind = "otsg"
[sweep]
"problem.rho" = [1, 2, 3]
"""


CALLS = """
import sys, jaxiv
second = int(sys.argv[1])
jaxiv.init_distributed("127.0.0.1:7010", 2, second)
for change in [
    {"problem": jaxiv.LinearIV(rho=2)},
    {"out": sys.argv[2]},
    {"policy": jaxiv.Policy(lanes=64)},
    {"trials": 0},
    {"metrics": {"mine": lambda estimate, problem: 1 / 0}},
    {},
]:
    call = {"problem": jaxiv.LinearIV(), "algorithm": jaxiv.SGD(), "steps": 5, "trials": 8}
    try:
        print("ran", jaxiv.simulate(**call | (change if second else {})).sizes["trial"], file=sys.stderr)
    except Exception as error:
        print(type(error).__name__, error, file=sys.stderr)
"""
# The command, in a process that is killed between two parts.
DOOMED = """
import itertools, os, runpy, signal
from jaxiv.execution.drive import Driver
run_part, parts = Driver.run_part, itertools.count(1)
def run_part_and_die(*arguments):
    part = run_part(*arguments)
    if next(parts) == {last_part}:
        os.kill(os.getpid(), signal.SIGKILL)
    return part
Driver.run_part = run_part_and_die
runpy.run_module("jaxiv", run_name="__main__")
"""
PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}


def loopback_only():
    assert [name for _, name in socket.if_nameindex() if name.startswith(("eth", "en", "wl"))] == []
    socket.sethostname("localhost")
    with socket.socket() as handle:
        fcntl.ioctl(handle, 0x8914, struct.pack("16sH22x", b"lo", 0x1))  # SIOCSIFFLAGS, IFF_UP


def start(folder, port, second=(), victim=None, last_part=None):
    """Both processes of the command. The `victim` is killed once it has been through so many parts."""
    arguments = ["run", folder / "study.toml", "--out", folder / "out", "--no-plots"]
    arguments += ["--coordinator", f"127.0.0.1:{port}", "--processes", "2", "--process-id"]
    pair = []
    for process_id, further in enumerate([(), second]):
        program = ["-c", DOOMED.format(last_part=last_part)] if process_id == victim else ["-m", "jaxiv"]
        pair.append(
            subprocess.Popen([sys.executable, *program, *arguments, str(process_id), *further], **PIPES)
        )
    return pair


def errors(pair):
    try:
        return [process.communicate(timeout=120)[1] for process in pair]
    finally:
        for process in pair:
            process.kill()


def differ(folder):
    """The second process is asked for something else: by the command, then in Python."""
    pair = start(folder, 7000, ["--seed", "1"])
    for message in errors(pair):
        assert "error: the processes of this run differ" in message and "Traceback" not in message, message
        assert "to process 1, seed was 0 and is now 1" in message, message
    assert [process.returncode for process in pair] == [1, 1]

    pair = [subprocess.Popen([sys.executable, "-c", CALLS, i, folder / "out"], **PIPES) for i in "01"]
    first, second = errors(pair)
    for words in ("rho was 1.0 and is now 2.0", "out was not set", "policy.lanes was not set", "ran 8"):
        assert words in first and words in second, (words, first, second)
    assert "process 1 cannot start: trials must be at least 1" in first and "InputError trials" in second
    assert "process 1 cannot start: ZeroDivisionError" in first and "ZeroDivisionError division" in second
    assert not (folder / "out").exists()


def killed(folder):
    """Each process is killed in turn, and the study resumes."""
    for port, victim, last_part in [(7000, 1, 1), (7001, 0, 2)]:
        pair = start(folder, port, victim=victim, last_part=last_part)
        message = errors(pair)[1 - victim]
        assert pair[victim].returncode == -signal.SIGKILL and pair[1 - victim].returncode != 0, message
        assert "lost contact" in message or "another task died" in message, message
        assert len(list(folder.glob("out/checkpoint/part-*.npz"))) == last_part

    pair = start(folder, 7002)
    try:
        outputs = [process.communicate(timeout=300) for process in pair]
    finally:
        for process in pair:
            process.kill()
    assert [process.returncode for process in pair] == [0, 0], outputs
    assert "10,001 trials" in outputs[0][0] and "trials" not in outputs[1][0]


if __name__ == "__main__":
    loopback_only()
    Path(sys.argv[2], "study.toml").write_text(STUDY)
    {"differ": differ, "killed": killed}[sys.argv[1]](Path(sys.argv[2]))
