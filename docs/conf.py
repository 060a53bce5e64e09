"""Sphinx's settings for the manual's site."""

import inspect
import re

import torchcert

project, release, html_title = "torchcert", torchcert.__version__, f"torchcert {torchcert.__version__}"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
templates_path, exclude_patterns = ["templates"], ["templates"]
html_theme, html_show_copyright = "furo", False
html_static_path, html_css_files = ["static"], ["site.css"]
default_role, nitpicky = "code", True
nitpick_ignore_regex = [("py:class", r"(torch|typing|collections)\..*|str|int|float|tuple|bool")]

myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
autodoc_member_order, autodoc_typehints, autodoc_inherit_docstrings = "bysource", "none", False
napoleon_use_ivar = True


def _with_sources(app, page, source):
    """In the repository the gallery links to each program. The site shows it in place."""
    source[0] = re.sub(
        r"The program is \[`(examples/\w+\.py)`\]\(.*\)\.",
        r"<details><summary><code>\1</code></summary>\n\n```{literalinclude} ../\1\n```\n\n</details>",
        source[0],
    )


def _is_field(app, kind, name, member, skip, options):
    """A class's own docstring describes its fields."""
    is_field = not (inspect.isroutine(member) or isinstance(member, property))
    return skip or is_field


def _without_constructor(app, kind, name, member, options, signature, returned):
    """Users are handed results, and never build them."""
    return (
        ("", None) if kind == "class" and issubclass(member, (torchcert.Result, torchcert.Status)) else None
    )


def setup(app):
    app.connect("autodoc-process-signature", _without_constructor)
    app.connect("source-read", _with_sources)
    app.connect("autodoc-skip-member", _is_field)
