"""A Sphinx extension: formulas as MathML, which a browser shows offline, and MathJax polishes online."""

from docutils import nodes
from latex2mathml.converter import convert


def inline(writer, node):
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def block(writer, node):
    text = node.astext().replace("{aligned}", "{align*}")
    writer.body.append(
        f'<div style="overflow-x: auto; padding: 1em 0">{convert(text, display="block")}</div>'
    )
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (inline, None), (block, None))
    app.setup_extension("sphinx.ext.mathjax")
    app.connect(
        "builder-inited",
        lambda app: app.add_js_file(
            app.config.mathjax_path, loading_method="defer"
        ),
    )
