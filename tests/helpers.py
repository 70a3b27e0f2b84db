import contextlib
import io
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np

from jaxiv.cli.main import status_of

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
COMMAND = [sys.executable, "-m", "jaxiv"]


def command(*arguments, **options):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=600, **options
    )


def in_process(*arguments, cwd="."):
    """`command`, without the seconds that a new process spends on imports."""
    out, err = io.StringIO(), io.StringIO()
    with (
        contextlib.chdir(cwd),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        mock.patch.dict(os.environ),
    ):
        status = status_of([str(argument) for argument in arguments])
    return subprocess.CompletedProcess(arguments, status, out.getvalue(), err.getvalue())


def python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code],
        capture_output=True,
        text=True,
        timeout=600,
        env=os.environ | environment,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def one_line_error(done):
    assert done.returncode != 0
    assert len(done.stderr.splitlines()) == 1, done.stderr
    return done.stderr


def assert_within_error(result, expected, metric="mse", errors=4):
    """The last checkpoint's mean is within so many of its standard errors."""
    last = result.isel(step=-1)
    assert abs(last[metric] - expected) <= errors * last[f"{metric}_se"], (float(last[metric]), expected)


def assert_same_numbers(a, b, rtol=0.0):
    assert set(a.data_vars) == set(b.data_vars)
    for name in a.data_vars:
        np.testing.assert_allclose(a[name], b[name], rtol=rtol, atol=rtol * 1e-2, err_msg=name)
