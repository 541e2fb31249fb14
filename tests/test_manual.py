"""The examples in the README and the manual print what they show, and the notebooks run."""

import re
import runpy

import jax
import matplotlib.pyplot as plt
import nbformat
import pytest

import jaxekf as jx
from docs.examples import NOTEBOOKS, PAGES, run_notebook, run_page
from tests.support import ROOT

NUMBER = re.compile(r"(-?\d[\d,]*\.?\d*(?:e[-+]?\d+)?)")


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def assert_reads_the_same(got, expected):
    """Other processors round differently, and a table's columns widen with their numbers."""
    got, expected = (NUMBER.split(re.sub(r"--+", "", text)) for text in (got, expected))
    assert ["".join(part.split()) for part in got[::2]] == [
        "".join(part.split()) for part in expected[::2]
    ]
    numbers = [[float(n.replace(",", "")) for n in parts[1::2]] for parts in (got, expected)]
    assert numbers[0] == pytest.approx(numbers[1], rel=0.02, abs=1e-9)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, default_settings):
    text = page.read_text(encoding="utf-8")
    # An example that needs float64 must say so.
    jax.config.update("jax_enable_x64", False)
    assert_reads_the_same(run_page(page)[0], text)
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in headings
            ]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook(path, monkeypatch):
    def outputs(notebook):
        return [
            [(out.output_type, *sorted(out.get("data", ()))) for out in cell.get("outputs", ())]
            for cell in notebook.cells
        ]

    monkeypatch.delenv("MPLBACKEND")
    stored = outputs(nbformat.read(path, 4))
    assert outputs(run_notebook(path)) == stored
    assert "image/png" in str(stored) and "stream" not in str(stored)
    assert path.stat().st_size < 200_000


def test_the_first_study_answers_its_question(capsys):
    runpy.run_path(str(ROOT / "examples" / "reactor.py"), run_name="__main__")
    assert "in 88% of the runs, and the other in 0%" in capsys.readouterr().out


def test_the_reference_has_every_name_and_every_fault_has_its_remedy():
    reference, status = ((ROOT / "docs" / n).read_text("utf-8") for n in ("api.md", "status.md"))
    modules = {"": jx, **{f"jaxekf.{n}.": getattr(jx, n) for n in ("plots", "spaces", "systems")}}
    public = {
        prefix + name
        for prefix, module in modules.items()
        for name in module.__all__
        if callable(getattr(module, name))
    }
    assert set(re.findall(r"^\.\. auto\w+:: ([\w.]+)", reference, re.M)) == public
    assert all(f"`{fault.name}`" in status for fault in jx.Fault)
