"""Sphinx configuration."""

import skcount

project = "skcount"
release = skcount.__version__
author = "the skcount developers"
copyright = f"2026, {author}"
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.mathjax"]
exclude_patterns = ["_build"]
html_theme = "furo"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
numpydoc_show_class_members = False
autodoc_typehints = "none"
autodoc_member_order = "groupwise"
autodoc_default_options = {
    "exclude-members": "set_score_request, get_test_params, count, index"
}
