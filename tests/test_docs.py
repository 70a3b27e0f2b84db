"""The examples in the README and the docs run, and so do the notebooks."""

import os
import re
import shlex
import subprocess
import sys
import types
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat
import pytest
from helpers import ROOT, in_process

import jaxiv

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def blocks(page):
    """Blocks marked `console` install, submit or take minutes, and are left to other tests."""
    return re.findall(r"^```(python|sh|toml)\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def run_shell_block(text):
    """Plain calls of jaxiv run in this process, which spares their imports. Any other block goes to bash."""
    lines = [shlex.split(line, comments=True) for line in text.replace("\\\n", " ").splitlines()]
    commands = [words for words in lines if words]
    if all(words[0] == "jaxiv" for words in commands) and not re.search(r"[|&;$<`]", text):
        for words in commands:
            if ">" in words:
                run_in_bash(shlex.join(words).replace("'>'", ">"))
            else:
                with warnings.catch_warnings(action="ignore"):  # a command prints them, and goes on
                    done = in_process(*words[1:])
                assert done.returncode == 0, done.stderr
    else:
        run_in_bash(text)


def run_in_bash(text):
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    environment = os.environ | {"MPLBACKEND": "Agg", "PATH": path}
    done = subprocess.run(["bash", "-ec", text], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    def texts(language):
        return [text for kind, text in blocks(page) if kind == language]

    module = types.ModuleType("example")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", dict(os.environ))
    monkeypatch.setitem(sys.modules, "example", module)
    exec(compile("\n".join(texts("python")), page.name, "exec"), vars(module))  # a JaxivWarning fails it
    plt.close("all")
    for text in texts("sh"):
        run_shell_block(text)
    for text in texts("toml"):
        (tmp_path / "page.toml").write_text(text)
        assert jaxiv.load_study(tmp_path / "page.toml").run(steps=50, trials=8).sizes["trial"] == 8


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


@pytest.fixture(scope="module")
def kernel():
    """One Jupyter kernel for all the notebooks, so that JAX is imported once."""
    client = nbclient.NotebookClient(nbformat.v4.new_notebook(), timeout=600, kernel_name="python3")
    with client.setup_kernel():
        yield client


def executed(notebook, kernel, folder):
    """The notebook with new outputs. It starts in this folder, with no variables."""
    start = f"import gc, os; gc.set_threshold(100_000); os.chdir({str(folder)!r})\n%reset -f"
    notebook.cells.insert(0, nbformat.v4.new_code_cell(start))
    kernel.nb = notebook
    for index, cell in enumerate(notebook.cells):
        kernel.execute_cell(cell, index)
    return notebook


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebooks(path, kernel, tmp_path):
    def pictures(notebook):
        return sum(
            "image/png" in out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", [])
        )

    notebook = nbformat.read(path, 4)
    saved = pictures(notebook)
    assert saved and path.stat().st_size < 250_000
    assert pictures(executed(notebook, kernel, tmp_path)) == saved


def test_the_design_page_shows_the_plain_engine_as_it_is():
    (shown,) = re.findall(
        r"^```py\n(.*?)^```", (ROOT / "docs/design.md").read_text(encoding="utf-8"), re.S | re.M
    )
    assert (ROOT / "jaxiv/engine/plain.py").read_text().endswith(shown) and 20 < len(shown.splitlines()) < 35
