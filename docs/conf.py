"""Sphinx's settings for `make docs`. The source is the whole checkout, which the pages link to."""

import sys
from pathlib import Path

import jmstats

sys.path.insert(0, str(Path(__file__).resolve().parent))

project = html_title = "jmstats"
release = jmstats.__version__
root_doc = "docs/index"
include_patterns = ["docs/**", "CONTRIBUTING.md", "benchmarks/README.md", "datasets/README.md"]
exclude_patterns = [".*", "build"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "site_parts"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"

autodoc_default_options = {"members": True, "inherited-members": True}
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_param = napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_copy_source = html_show_copyright = False
