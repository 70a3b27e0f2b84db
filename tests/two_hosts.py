"""Runs a study on two processes, kills each in turn, and resumes. It needs a network namespace."""

import fcntl
import socket
import struct
import subprocess
import sys
import time
from pathlib import Path

STUDY = """
steps = 100_000
trials = 10_001
keep_trials = false
[problem]
kind = "linear"
[[algorithm]]
kind = "otsg"
[sweep]
"problem.rho" = [1, 2, 3]
"""


def loopback_only():
    assert [name for _, name in socket.if_nameindex() if name.startswith(("eth", "en", "wl"))] == []
    socket.sethostname("localhost")
    with socket.socket() as handle:
        fcntl.ioctl(handle, 0x8914, struct.pack("16sH22x", b"lo", 0x1))  # SIOCSIFFLAGS, IFF_UP


def start(folder, port):
    command = [
        sys.executable,
        "-m",
        "jaxiv",
        "run",
        folder / "study.toml",
        "--out",
        folder / "out",
        "--no-plots",
    ]
    command += ["--coordinator", f"127.0.0.1:{port}", "--processes", "2", "--process-id"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return [subprocess.Popen([*command, str(i)], **pipes) for i in range(2)]


def main(folder):
    loopback_only()
    (folder / "study.toml").write_text(STUDY)
    for attempt, victim in enumerate([1, 0, None]):
        saved = len(list(folder.glob("out/checkpoint/part-*.npz")))
        pair = start(folder, 7000 + attempt)
        try:
            if victim is None:
                outputs = [process.communicate(timeout=300) for process in pair]
                assert [process.returncode for process in pair] == [0, 0], outputs
                assert "10,001 trials" in outputs[0][0] and "trials" not in outputs[1][0]
                return
            while len(list(folder.glob("out/checkpoint/part-*.npz"))) == saved and pair[0].poll() is None:
                time.sleep(0.02)
            pair[victim].kill()
            message = pair[1 - victim].communicate(timeout=120)[1]
            print(message)
            assert pair[1 - victim].returncode != 0 and (
                "lost contact" in message or "another task died" in message
            )
        finally:
            for process in pair:
                process.kill()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
