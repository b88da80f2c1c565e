"""The manual's Sphinx settings. `make docs` builds it into build/docs."""

import os
import sys
from pathlib import Path

import stabman

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE))
os.environ["MPLBACKEND"] = "Agg"

project, release, author = (
    "stabman",
    stabman.__version__,
    "The stabman developers",
)
copyright = author
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
    "mathml",
    "run_tutorials",
    "signatures",
]
default_role = "py:obj"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"  # the extension `signatures` prints them
python_maximum_signature_line_length = 80
napoleon_use_ivar = True
napoleon_use_rtype = False
templates_path = ["_templates"]
exclude_patterns = ["_templates"]
suppress_warnings = ["config.cache"]
#: The arguments that shorten the slowest examples.
SHORTER = {
    "accelerated": ["2000"],
    "geometry_figures": ["60"],
    "random_plants_figure": ["15"],
    "zeroth_order_figures": ["200"],
}


def example_arguments(settings, script):
    return SHORTER.get(Path(script["src_file"]).stem, [])


sphinx_gallery_conf = {
    "reset_argv": example_arguments,
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py",
    "download_all_examples": False,
    "write_computation_times": False,
    "within_subsection_order": "FileNameSortKey",
    "default_thumb_file": str(HERE / "geometry.png"),
}
html_math_renderer = "mathml"
html_theme = "pydata_sphinx_theme"
html_title = "stabman"
html_show_sourcelink = False
html_theme_options = {"navigation_with_keys": False, "show_toc_level": 2}
