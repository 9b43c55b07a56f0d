"""Sphinx's settings. The site needs no network, to build or to read."""

from docutils import nodes

from fmjs_core.tools.study.report import typeset

project, root_doc = "fmjs", "index"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright, html_show_sourcelink = "furo", "fmjs", False, False
html_static_path, html_css_files = ["site.css"], ["site.css"]

myst_enable_extensions, myst_heading_anchors = ["dollarmath", "html_image"], 3
myst_dmath_double_inline = True
nb_execution_mode = "off"  # build.py has run them

default_role, smartquotes = "code", False
autodoc_typehints, autodoc_member_order = "none", "bysource"
napoleon_use_ivar, napoleon_use_rtype = True, False
add_module_names = False

html_math_renderer = "svg"


def _formula(translator, node):
    translator.body.append(typeset(node.astext(), inline=isinstance(node, nodes.math)))
    raise nodes.SkipNode


def setup(app):
    """Formulas become SVG here, where MathJax would fetch its script and its fonts."""
    app.add_html_math_renderer("svg", (_formula, None), (_formula, None))
