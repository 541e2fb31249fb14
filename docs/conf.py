"""Sphinx's settings, for make docs."""

from typing import Any

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

from jaxekf import __version__ as release  # noqa: F401

project = "jaxekf"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["**/.ipynb_checkpoints"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks hold their outputs, and the tests run them

default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
add_module_names = False
napoleon_use_param = False  # which would repeat an entry for each of its names
smartquotes = False  # quoted words are often the values of arguments
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = "jaxekf"
html_show_copyright = False
html_static_path = ["style.css"]
html_css_files = ["style.css"]
# Browsers typeset MathML themselves, so the site loads no script or font from elsewhere.
html_math_renderer = "mathml"


def _write_math(writer: Any, node: nodes.Element) -> None:
    is_block = isinstance(node, nodes.math_block)
    writer.body.append(tex2mathml(node.astext(), as_block=is_block))
    raise nodes.SkipNode


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (_write_math, None), (_write_math, None))
