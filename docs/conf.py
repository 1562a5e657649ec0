"""Builds the manual: sphinx-build -W docs build/site."""

import re

from docutils import nodes
from math_core import LatexToMathML
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

import nldiff

project = "nldiff"
release = nldiff.__version__
copyright = "The nldiff developers"

extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]
templates_path = ["_templates"]
html_theme = "furo"
html_title = f"nldiff {release}"
html_copy_source = False
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"
smartquotes = False

# The pages use only what Markdown viewers show too: $formulas$, and links to headings.
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4

# In a docstring, `name` links to that name if it is public.
default_role = "py:obj"
# The docstrings give the types in words, so the signatures leave them out.
autodoc_typehints = "none"
numpydoc_show_class_members = False
# Some file systems would not tell this page from that of the function `convergence`.
autosummary_filename_map = {"nldiff.paper.Convergence": "nldiff.paper.Convergence-class"}


def _add_navigation(app: Sphinx, page: str, source: list[str]) -> None:
    """Make the sidebar from the index's own lists, so that the order is written once."""
    if page != "index":
        return
    for section in source[0].split("\n## ")[1:]:
        entries = re.findall(r"^- \[(.+?)\]\((.+?)\.md\)", section, re.M)
        lines = ["```{toctree}", ":hidden:", f":caption: {section.splitlines()[0]}", ""]
        lines += [f"{title} <{target}>" for title, target in entries]
        source[0] += "\n".join(["", *lines, "```", ""])


def _write_formula(writer: HTML5Translator, node: nodes.Element) -> None:
    """Browsers typeset MathML with no script and no network, and bad TeX fails the build."""
    is_block = isinstance(node, nodes.math_block)
    formula = LatexToMathML().convert_with_local_state(node.astext(), displaystyle=is_block)
    writer.body.append(f'<div class="formula">{formula}</div>' if is_block else formula)
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_write_formula, None), (_write_formula, None))
    app.connect("source-read", _add_navigation)
