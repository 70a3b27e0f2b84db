"""The command line, as a user runs it."""

import csv
import functools
import json
import os
import pty
import subprocess
import sys
import zipfile
from types import SimpleNamespace

import pytest
from helpers import COMMAND, DATA, ROOT, command, in_process, one_line_error, python
from unoptimised import unoptimised

import jaxiv
from jaxiv.paper import experiments

STUDY = """
steps = 300
trials = 64
[problem]
kind = "confounded"
[[algorithm]]
kind = "tosg"
name = '=SUM(A1), $\\nonsense$ ../x'
[[algorithm]]
kind = "otsg"
name = "_mine"
"""
UNOPTIMISED = {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}  # for runs that are shorter than their compilation
FIT = [
    "fit",
    DATA / "wages.csv",
    "--y",
    "wage",
    "--endog",
    "school",
    "--instruments",
    "near",
    "--exog",
    "age",
    "region",
]


def is_png(path):
    return path.read_bytes().startswith(b"\x89PNG") and path.stat().st_size > 10_000


def test_run_and_plot(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    # Without the tests' compilation cache, at which JAX 0.10.0 logs a false alarm.
    uncached = os.environ | UNOPTIMISED | {"JAX_ENABLE_COMPILATION_CACHE": "0"}
    done = command("run", "study.toml", "--out", "out", cwd=tmp_path, env=uncached)
    assert (done.returncode, done.stderr) == (0, "")  # no bar when piped
    result = jaxiv.load(tmp_path / "out" / "result.nc")
    assert jaxiv.table(result) in done.stdout and is_png(tmp_path / "out" / "convergence.png")
    with (tmp_path / "out" / "summary.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert (
        rows[0]["algorithm"] == "'=SUM(A1), $\\nonsense$ ../x"
        and float(rows[-1]["mse"]) == result["mse"][1, -1]
    )

    assert (
        "already finished"
        in in_process("run", "study.toml", "--out", "out", "--no-plots", cwd=tmp_path).stdout
    )
    assert (
        in_process("plot", "out/result.nc", "--out", "again", "--format", "pdf", cwd=tmp_path).returncode == 0
    )
    assert (tmp_path / "again" / "convergence.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "nothing.toml", "--out", "out"], "no study file nothing.toml"),
        (["run", "demo"], "--out"),
        (["run", "demo", "--out", "out", "--trials", "0"], "trials must be at least 1"),
        (["run", "demo", "--out", "out", "--steps", "many"], "not a whole number"),
        (["run", "demo", "--out", "file/out"], "cannot use file/out"),
        (["plot", "file"], "not a netCDF"),
        (["examples", "dem"], "did you mean 'demo'"),
        ([*FIT, "--method", "liml"], "unknown method"),
        (["fit", "nothing.csv", *FIT[2:]], "no file nothing.csv"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_one_line(arguments, message, tmp_path):
    (tmp_path / "file").write_text("text")
    assert message in one_line_error(in_process(*arguments, cwd=tmp_path))
    assert not (tmp_path / "out").exists()


def test_running_out_of_memory_is_one_line():
    code = "from jaxiv.cli import main; main.cli.main = lambda **_: bytes(2**60); main.main()"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "out of memory" in one_line_error(done)


def test_help_imports_no_heavy_library():
    loaded = python("import sys, jaxiv.cli.main; print(*sys.modules)").split()
    assert not {"jax", "numpy", "xarray", "matplotlib"} & set(loaded)
    assert "reproduce" in command("--help").stdout


def test_tune_writes_a_study(tmp_path):
    arguments = [
        "tune",
        "tune",
        "--out",
        tmp_path,
        "--steps",
        "300",
        "--iterations",
        "30",
        "--trials",
        "1024",
    ]
    assert "before" in in_process(*arguments).stdout and is_png(tmp_path / "tuning.png")
    with (tmp_path / "scores.csv").open() as file:
        before, after = (float(row["value"]) for row in csv.DictReader(file))
    assert jaxiv.load_study(tmp_path / "tuned.toml").run()["mse"][0, -1] == pytest.approx(after, rel=0.15)
    assert after < before / 10 and "exists" in one_line_error(in_process(*arguments))


def test_fit_prints_json_and_resumes(tmp_path):
    expected = jaxiv.fit(DATA / "wages.csv", "wage", "school", "near", ["age", "region"])
    assert json.loads(in_process(*FIT, "--json", "--save", tmp_path / "fit.npz").stdout) == expected.to_dict()
    assert (
        in_process(*FIT[:2], "--resume", tmp_path / "fit.npz").stdout.strip()
        == expected.update(FIT[1]).summary().strip()
    )
    assert "fitted with y" in one_line_error(
        in_process(*FIT[:2], "--y", "age", "--resume", tmp_path / "fit.npz")
    )


@unoptimised()
def test_reproduce(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxiv.paper.experiments.DIMENSIONS", [(8, 16)])  # each takes four compilations
    # Each shape of a problem takes another compilation, and each setting another panel.
    monkeypatch.setattr(experiments, "TWO_SAMPLE", experiments.TWO_SAMPLE[::4])
    assert len(experiments.ONE_SAMPLE) == 8
    monkeypatch.setattr(experiments, "ONE_SAMPLE", experiments.ONE_SAMPLE[0:4:3])
    monkeypatch.setattr(experiments, "complexity", functools.partial(experiments.complexity, 0.02))
    done = in_process("reproduce", "--out", tmp_path, "--steps", "300", "--trials", "8")
    assert done.returncode == 0, done.stderr
    figures = sorted(tmp_path.glob("*.png"))
    assert len(figures) == 5 and all(is_png(path) and path.with_suffix(".pdf").exists() for path in figures)
    assert jaxiv.load(tmp_path / "figures3-4.nc")["mse"].shape[:2] == (4, 2)
    with (tmp_path / "complexity.csv").open() as file:
        sizes = {
            row["algorithm"]: int(row["state_size"]) for row in csv.DictReader(file) if row["d_x"] == "8"
        }
    assert sizes == {"TOSG": 8, "OTSG": 136, "O2SLS": 456, "2SLS": 800}
    assert "exists" in one_line_error(in_process("reproduce", "--out", tmp_path))


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """One run of a built wheel's example, outside the checkout, on a terminal with a Windows code page."""
    import termios

    folder = tmp_path_factory.mktemp("wheel")
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder], cwd=ROOT, check=True
    )
    zipfile.ZipFile(next(folder.glob("*.whl"))).extractall(folder / "site")
    environment = (
        os.environ | UNOPTIMISED | {"PYTHONPATH": str(folder / "site"), "PYTHONIOENCODING": "cp1252"}
    )
    options = {"cwd": folder, "env": environment, "encoding": "cp1252"}
    module = subprocess.check_output([sys.executable, "-c", "import jaxiv; print(jaxiv)"], **options)
    study = command("examples", "sweep", **options).stdout.replace('"otsg"', '"otsg"\nname = "θ-é"')
    (folder / "study.toml").write_text(study, encoding="utf-8")
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    arguments = ["run", "study.toml", "--out", "out", "--steps", "1e2", "--trials", "32"]
    done = subprocess.run([*COMMAND, *arguments], stderr=theirs, stdout=subprocess.PIPE, **options)
    return SimpleNamespace(
        folder=folder, module=module, done=done, terminal=os.read(ours, 100_000).decode("cp1252")
    )


def test_a_built_wheel_runs_outside_the_checkout(installed):
    assert str(installed.folder / "site") in installed.module
    assert installed.done.returncode == 0 and is_png(installed.folder / "out/sweep.png")


def test_a_terminal_gets_a_bar_with_the_pace_and_the_time_left(installed):
    assert "100%" in installed.terminal and "steps/s" in installed.terminal and "left" in installed.terminal


def test_a_code_page_gets_escapes_for_the_letters_that_it_lacks(installed):
    assert "\\u03b8-é" in installed.done.stdout
    assert "θ-é" in (installed.folder / "out" / "summary.csv").read_text(encoding="utf-8")


def test_of_a_large_sweep_the_best_points_are_printed(installed):
    title, _, header, first, *others = installed.done.stdout.split("\n\nIn out")[0].splitlines()
    best = jaxiv.best(jaxiv.load(installed.folder / "out"))
    assert "the best 12 of 48 points" in title and len(others) == 11
    cells = dict(zip(header.split(), first.split(), strict=False))
    assert all(float(cells[name]) == best.point[name] for name in ("alpha.scale", "alpha.exponent"))
