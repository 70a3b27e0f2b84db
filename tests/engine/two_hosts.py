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
trials = 1001
keep_trials = false
[problem]
kind = "linear"
[[algorithm]]
kind = "otsg"
[sweep]
"problem.rho" = [1, 2, 3]
"""


CALLS = """
import sys, jax, jaxiv
second = int(sys.argv[1])
jax.config.update("jax_num_cpu_devices", 1 + second)
jaxiv.init_distributed("127.0.0.1:7010", 2, second)
call = {"problem": jaxiv.LinearIV(), "algorithm": jaxiv.SGD(), "steps": 5, "trials": 64}
for change in [
    {"problem": jaxiv.LinearIV(rho=2)},
    {"out": sys.argv[2]},
    {"trials": 0},
    {"metrics": {"mine": lambda estimate, problem: 1 / 0}},
    {},
]:
    try:
        print(jaxiv.simulate(**call | (change if second else {})).to_dict())
    except Exception as error:
        print(type(error).__name__, error, file=sys.stderr)
"""
# The command, in a process that holds its first task until another part has been saved, and is then killed.
DOOMED = """
import glob, os, runpy, signal, time
from jaxiv.simulation.worker import Worker
def saved():
    return len(glob.glob("{folder}/out/checkpoint/part-*.npz"))
def die(*_, saved_before=saved()):
    while saved() == saved_before:
        time.sleep(0.01)
    os.kill(os.getpid(), signal.SIGKILL)
Worker.run = die
runpy.run_module("jaxiv", run_name="__main__")
"""
PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}


def loopback_only():
    assert [name for _, name in socket.if_nameindex() if name.startswith(("eth", "en", "wl"))] == []
    socket.sethostname("localhost")
    with socket.socket() as handle:
        fcntl.ioctl(handle, 0x8914, struct.pack("16sH22x", b"lo", 0x1))  # SIOCSIFFLAGS, IFF_UP


def start(folder, port, victim=None):
    """Both processes of the command. The `victim` is killed in the middle of the study."""
    arguments = ["run", folder / "study.toml", "--out", folder / "out", "--no-plots", "--workers", "16"]
    arguments += ["--coordinator", f"127.0.0.1:{port}", "--processes", "2", "--process-id"]
    pair = []
    for process_id in range(2):
        program = ["-c", DOOMED.format(folder=folder)] if process_id == victim else ["-m", "jaxiv"]
        pair.append(subprocess.Popen([sys.executable, *program, *arguments, str(process_id)], **PIPES))
    return pair


def outputs(pair):
    """What each process printed, and each one's errors."""
    try:
        return zip(*[process.communicate(timeout=200) for process in pair], strict=True)
    finally:
        for process in pair:
            process.kill()


def calls(folder):
    """The second process has more devices, and is asked for something else in all but the last call."""
    pair = [subprocess.Popen([sys.executable, "-c", CALLS, i, folder / "out"], **PIPES) for i in "01"]
    printed, (first, second) = outputs(pair)
    for words in ("to process 1, problem.rho was 1.0 and is now 2.0", "out was not set"):
        assert words in first and words in second, (words, first, second)
    assert "process 1 cannot start: trials must be at least 1" in first and "InputError trials" in second
    assert "process 1 cannot start: ZeroDivisionError" in first and "ZeroDivisionError division" in second
    assert not (folder / "out").exists()
    results = [[line for line in text.splitlines() if line.startswith("{")] for text in printed]
    assert results[0] == results[1] and len(results[0]) == 1 and "'trial': 64" in results[0][0], printed
    assert [process.returncode for process in pair] == [0, 0]


def killed(folder):
    """Each process is killed in turn, and the study resumes."""
    saved = 0
    for port, victim in [(7000, 1), (7001, 0)]:
        pair = start(folder, port, victim)
        _, errors = outputs(pair)
        message = errors[1 - victim]
        assert pair[victim].returncode == -signal.SIGKILL and pair[1 - victim].returncode != 0, errors
        # When process 0 goes, JAX may notice before we do.
        assert f"lost contact with process {victim}" in message or (not victim and "died" in message), message
        saved_before, saved = saved, len(list(folder.glob("out/checkpoint/part-*.npz")))
        assert saved > saved_before

    pair = start(folder, 7002)
    printed, errors = outputs(pair)
    assert [process.returncode for process in pair] == [0, 0], errors
    assert "1,001 trials" in printed[0] and "trials" not in printed[1]


if __name__ == "__main__":
    loopback_only()
    Path(sys.argv[2], "study.toml").write_text(STUDY)
    {"calls": calls, "killed": killed}[sys.argv[1]](Path(sys.argv[2]))
