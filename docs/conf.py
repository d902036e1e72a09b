"""Sphinx's settings. `make docs` builds the site, which needs no network to build or to read."""

import re
from collections import namedtuple
from importlib.metadata import version as version_of

from sphinx.application import Sphinx

project = html_title = "mec-gym"
release = version_of(project)
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx-mathjax-offline",  # copies MathJax into the site
]
exclude_patterns = ["_build"]

html_theme = "furo"
html_static_path = html_css_files = ["tables.css"]
html_copy_source = html_show_copyright = False
smartquotes = False  # or quoted values and --flags could not be copied

# Markdown as GitHub reads it.
myst_enable_extensions = ["dollarmath", "html_image"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3

default_role = "literal"  # docstrings quote names as Markdown does
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_inherit_docstrings = False
autodoc_typehints = "none"  # NumPy's types expand to several lines, and docstrings give the shapes
napoleon_attr_annotations = False
napoleon_use_param = False  # keeps arguments together that share a description

TOP_PAGES = {"index": "README.md", "contributing": "CONTRIBUTING.md"}
TUPLE_FIELD = type(namedtuple("Any", "field").field)


def prepare_page(app: Sphinx, name: str, source: list[str]) -> None:
    """Bring in the pages at the top of the repository, and link each `help(name)` to the API."""
    text = source[0]
    if name in TOP_PAGES:
        top = app.srcdir.parent / TOP_PAGES[name]
        app.env.note_dependency(top)
        text = re.sub(r"\]\((?!http)", "](../", top.read_text(encoding="utf-8")) + text
        text = text.replace('src="docs/', 'src="')
    text = text.replace("](../docs/", "](").replace("](../CONTRIBUTING.md", "](contributing.md")
    source[0] = re.sub(r"`help\((mec_gym[\w.]*)\)`", r"{any}`help(\1) <\1>`", text)


def skip_member(app: Sphinx, what: str, name: str, member: object, *_: object) -> bool | None:
    """A named tuple's fields are in its docstring. Their own says "Alias for field number 0"."""
    return isinstance(member, TUPLE_FIELD) or None


def setup(app: Sphinx) -> None:
    """Sphinx calls this."""
    app.connect("source-read", prepare_page)
    app.connect("autodoc-skip-member", skip_member)
