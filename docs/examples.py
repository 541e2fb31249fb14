"""Run the examples, and write what they print and draw: python -m docs.examples [FILE ...].

In a page, a `text` block holds what the example before it prints, or with `text head 4` the first
four lines of that. An image that follows an example which draws is that picture. A `c` block is
saved as main.c, for a command that begins with `cc` to compile.
"""

import contextlib
import io
import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import nbformat
from nbclient import NotebookClient

from jaxekf.cli.main import main as command

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
_PARTS = re.compile(r"^```(\w+)(?: head (\d+))?\n(.*?)^```$|^!\[[^\n]*\]\((\S+)\)$", re.M | re.S)


def _execute(language: str, code: str, file: str, names: dict[str, Any]) -> None:
    if language == "python":
        exec(compile(code, file, "exec"), names)
    elif code.startswith("jaxekf"):
        for line in code.splitlines():
            assert command(shlex.split(line)[1:]) == 0, line
    elif language == "c":
        Path("main.c").write_text(code, encoding="utf-8")
    elif code.startswith("cc "):
        print(subprocess.check_output(["bash", "-c", code], text=True), end="")
    else:  # these install the package, or need a cluster
        subprocess.run(["bash", "-n"], input=code, text=True, check=True)


def run_page(page: Path) -> tuple[str, dict[Path, Any]]:
    """The page with what its examples print now, and their figures by file."""
    names, printed, figures = {"__name__": "__main__"}, list[str](), {}

    def renewed(part: re.Match[str]) -> str:
        language, head, code, image = part.groups()
        if image and plt.get_fignums():
            figures[page.parent / image] = plt.figure(plt.get_fignums()[0])
            plt.close(figures[page.parent / image])
        elif language == "text":
            assert printed, f"{page.name} shows the output of an example that prints nothing"
            lines = [*printed[: int(head)], "…"] if head else printed
            return "\n".join([part[0].partition("\n")[0], *map(str.rstrip, lines), "```"])
        elif language:
            plt.close("all")
            with contextlib.redirect_stdout(io.StringIO()) as output:
                _execute(language, code, page.name, names)
            printed[:] = output.getvalue().splitlines()
        return part[0]

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return _PARTS.sub(renewed, page.read_text(encoding="utf-8")), figures


def run_notebook(path: Path) -> Any:
    """The notebook after a real kernel has run it, without progress bars and times."""
    notebook = nbformat.read(path, 4)
    with tempfile.TemporaryDirectory() as folder:
        where = {"metadata": {"path": folder}}
        options = {"record_timing": False, "store_widget_state": False}
        NotebookClient(notebook, timeout=900, resources=where, **options).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [out for out in cell.outputs if "\r" not in out.get("text", "")]
    return notebook


def refresh(path: Path) -> None:
    if path.suffix == ".ipynb":
        nbformat.write(run_notebook(path), path)
        return
    jax.config.update("jax_enable_x64", False)  # the page before may have switched it on
    text, figures = run_page(path)
    path.write_text(text, encoding="utf-8")
    for file, figure in figures.items():
        figure.savefig(file, dpi=110)


if __name__ == "__main__":
    for name in sys.argv[1:] or [*PAGES, *NOTEBOOKS]:
        refresh(Path(name).resolve())
