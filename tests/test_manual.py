"""Every example in the README, the manual and the notebooks runs."""

import json
import re
import runpy
import shlex
import subprocess

import jax
import matplotlib.pyplot as plt
import pytest

import jaxekf as jx
from jaxekf.cli.main import main
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")
    jax.config.update("jax_enable_x64", True)  # an example may have turned it off


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, capsys):
    text, names = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for language, code in re.findall(r"^```(\w*)\n(.*?)^```", text, re.M | re.S):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "sh" and code.startswith("jaxekf"):
            assert [main(shlex.split(line)[1:]) for line in code.splitlines()] == [0] * code.count(
                "\n"
            )
        elif language == "text":  # what the example before it prints
            assert " ".join(code.split()) in " ".join(capsys.readouterr().out.split())
        elif language in ("sh", "bash"):  # these set up this very test run, or need a cluster
            subprocess.run(["bash", "-n"], input=code, text=True, check=True)
        else:
            assert language == "pycon", "a docstring's example, which runs as a doctest"
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in headings
            ]


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda notebook: notebook.stem)
def test_notebook(notebook, monkeypatch):
    monkeypatch.setenv("RUNS", "128")
    cells = json.loads(notebook.read_text(encoding="utf-8"))["cells"]
    code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    exec(compile(code, notebook.name, "exec"), {"__name__": "__main__"})
    assert plt.get_fignums()


def test_reference_is_current_and_every_fault_has_its_remedy():
    generated = runpy.run_path(str(ROOT / "docs" / "make_reference.py"))["reference"]()
    assert generated == (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert all(
        f"`{fault.name}`" in (ROOT / "docs" / "status.md").read_text(encoding="utf-8")
        for fault in jx.Fault
    )
