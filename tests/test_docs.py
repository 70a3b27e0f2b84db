"""The examples in the README and the docs run, and so do the notebooks."""

import os
import re
import subprocess
import sys
import types
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat
import pytest
from helpers import ROOT

import jaxiv

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def blocks(page):
    """Blocks marked `console` install, submit or take minutes, and are left to other tests."""
    return re.findall(r"^```(python|sh|toml)\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    environment = os.environ | {
        "MPLBACKEND": "Agg",
        "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
    }
    code = "\n".join(text for kind, text in blocks(page) if kind == "python")
    shell = "\n".join(text for kind, text in blocks(page) if kind == "sh")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", dict(os.environ))
    monkeypatch.setitem(sys.modules, "example", module := types.ModuleType("example"))
    exec(compile(code, page.name, "exec"), vars(module))  # a JaxivWarning is an error here
    plt.close("all")
    done = subprocess.run(["bash", "-ec", shell], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for text in (text for kind, text in blocks(page) if kind == "toml"):
        (tmp_path / "page.toml").write_text(text)
        assert jaxiv.load_study(tmp_path / "page.toml").run(steps=50, trials=8).sizes["trial"] == 8


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebooks(path, tmp_path):
    def pictures(notebook):
        return sum(
            "image/png" in out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", [])
        )

    notebook = nbformat.read(path, 4)
    saved = pictures(notebook)
    assert saved and path.stat().st_size < 250_000
    assert pictures(nbclient.execute(notebook, cwd=tmp_path, timeout=600)) == saved


def test_the_design_page_shows_the_plain_engine_as_it_is():
    (shown,) = re.findall(
        r"^```py\n(.*?)^```", (ROOT / "docs/design.md").read_text(encoding="utf-8"), re.S | re.M
    )
    assert (ROOT / "jaxiv/engine/plain.py").read_text().endswith(shown) and 20 < len(shown.splitlines()) < 35
