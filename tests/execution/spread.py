"""One small study, and ways to disturb it, for the tests that spread it over workers."""

import subprocess
import sys

import jaxiv

STEPS, TRIALS, PARTS = 600, 128, 4
# A segment ends when it has no room for more checkpoints, so these give each part several on any machine.
CHECKPOINTS = list(range(4, STEPS + 1, 4))
STUDY = jaxiv.Study(jaxiv.LinearIV(2, 3), jaxiv.OTSG(), STEPS, TRIALS, checkpoints=CHECKPOINTS)

# The command, with a task and a save for each segment, killed halfway through writing some file.
DOOMED = """
import itertools, os, runpy, signal
from jaxiv.execution import drive, tasks
drive.SAVE_SECONDS = 0
drive.SAVE_SHARE = float("inf")
tasks.task_seconds = lambda *_: 0
replace, writes = os.replace, itertools.count(1)
def replace_or_die(partial, path):
    if str(path).endswith(".npz") and next(writes) == {fatal_write}:
        os.truncate(partial, 100)
        os.kill(os.getpid(), signal.SIGKILL)
    replace(partial, path)
os.replace = replace_or_die
runpy.run_module("jaxiv", run_name="__main__")
"""


def killed_command(fatal_write, *arguments):
    program = [sys.executable, "-c", DOOMED.format(fatal_write=fatal_write), *map(str, arguments)]
    done = subprocess.run(program, capture_output=True, text=True, timeout=300)
    assert done.returncode == -9, done.stderr


def study_file(folder):
    STUDY.save(folder / "study.toml")
    return folder / "study.toml"


def stop_at(share):
    def progress(done, total):
        if done > share * total:
            raise KeyboardInterrupt

    return progress


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.name != ".lock"}


def write_module(folder, rate):
    """A user's module `their_code`, in one of its versions. Returns the folder."""
    folder.mkdir()
    (folder / "their_code.py").write_text(
        "import jaxiv\n"
        "class Descent(jaxiv.SGD):\n"
        "    def step(self, state, row, t):\n"
        f"        return state._replace(theta=state.theta - {rate} * row.x * (row.x @ state.theta - row.y))\n"
    )
    return folder
