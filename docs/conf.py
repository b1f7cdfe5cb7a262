"""Sphinx's settings. The site is made from the repository's root, so the pages' links stay as they are."""

from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import fgsmpi

project, release, html_title = "fgs-mpi", fgsmpi.__version__, f"fgs-mpi {fgsmpi.__version__}"
extensions = ["myst_parser", "sphinx.ext.autodoc"]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "plugins/*/README.md"]
exclude_patterns = [".*", "build"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
smartquotes = False
default_role = "literal"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
autodoc_default_options = {"exclude-members": "model_config"}
html_theme = "furo"
html_math_renderer = "mathml"
html_show_copyright = html_show_sourcelink = html_copy_source = False

CONTENTS = {
    "Worked examples": "tutorial levels bands rates bath coupled campaigns library",
    "Reference": "jobs errors results method plugins api clusters",
    "Plugins": "../plugins/fgsmpi-ase/README ../plugins/fgsmpi-example/README",
    "Evidence": "validation performance",
    "Contributors": "../CONTRIBUTING architecture kernels",
}


def add_contents(app, name, source):
    """Here, and not in the README, which is also read as it is."""
    for caption, pages in CONTENTS.items() if name == root_doc else ():
        listed = "\n".join(f"docs/{page}".replace("docs/../", "") for page in pages.split())
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{listed}\n```\n"


def keep_bars(app, what, name, member, options, lines):
    """In a docstring, |ψ| is a modulus, and no substitution."""
    lines[:] = [line if "`" in line else line.replace("|", r"\|").replace("*", r"\*") for line in lines]


def typeset(translator, node):
    """As MathML, which a browser draws without scripts or a network."""
    markup = convert(node.astext(), display="block" if isinstance(node, nodes.math_block) else "inline")
    translator.body.append(f'<div style="overflow-x: auto; padding: 0.4em 0">{markup}</div>')
    raise nodes.SkipNode


def add_index(app, error):
    Path(app.outdir, "index.html").write_text('<meta http-equiv="refresh" content="0; url=README.html">')


def setup(app):
    app.add_html_math_renderer("mathml", (typeset, None), (typeset, None))
    app.connect("source-read", add_contents)
    app.connect("autodoc-process-docstring", keep_bars)
    app.connect("build-finished", add_index)
