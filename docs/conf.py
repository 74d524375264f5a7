"""Sphinx's settings. The pages are plain Markdown, so that they read well in the repository too."""

import re
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

import edfem

project, release = "edfem", edfem.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role, autodoc_typehints, autodoc_member_order = "code", "none", "bysource"
napoleon_use_ivar, napoleon_use_rtype = True, False
html_theme, html_title, html_math_renderer = "furo", f"edfem {release}", "mathml"
html_show_copyright = html_copy_source = smartquotes = False
html_static_path, html_css_files = ["style"], ["site.css"]


def list_pages(app: Any, name: str, source: list[str]) -> None:
    """The navigation is the front page's own lists, under their headings."""
    if name == "index":
        for heading, text in re.findall(r"^## (.*)\n((?:(?!## ).*\n)*)", source[0], re.MULTILINE):
            pages = "\n".join(re.findall(r"^- \[.*?\]\((.*?)\.(?:md|rst)\)", text, re.MULTILINE))
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {heading}\n\n{pages}\n```\n"


def write_formula(writer: Any, node: nodes.Element) -> None:
    """As MathML, which a browser sets with no script and no network."""
    if isinstance(node, nodes.math):
        writer.body.append(convert(node.astext()))
    else:
        writer.body.append(f'<div class="formula">{convert(node.astext(), display="block")}</div>')
    raise nodes.SkipNode


def setup(app: Any) -> None:
    from pygments.lexers.special import TextLexer

    app.connect("source-read", list_pages)
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    for language in ("csv", "nmodl"):
        app.add_lexer(language, TextLexer)
