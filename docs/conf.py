"""Sphinx configuration."""

import inspect

import skcount
from sphinx.util.inspect import stringify_signature

project = "skcount"
release = skcount.__version__
author = "the skcount developers"
copyright = f"2027, {author}"
extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
html_theme = "furo"
html_title = f"skcount {release}"
smartquotes = False  # Curly quotes around an argument's value could not be copied.
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
numpydoc_show_class_members = False
autodoc_typehints = "none"
autodoc_member_order = "groupwise"
toc_object_entries_show_parents = "hide"
sphinx_gallery_conf = {
    "examples_dirs": "../examples/gallery",
    "gallery_dirs": "gallery",
    "within_subsection_order": "FileNameSortKey",
    "capture_repr": (),  # An example shows only what it prints or plots.
    "download_all_examples": False,
    "write_computation_times": False,
}


def skip_foreign_member(app, what, name, member, skip, options):
    """Leave out what is inherited from other libraries, which have their manuals."""
    function = getattr(member, "fget", None) or getattr(member, "func", member)
    module = getattr(function, "__module__", None) or ""
    is_ours = inspect.isroutine(function) and module.startswith("skcount")
    return skip or not is_ours or name == "get_test_params"


def constructor_signature(app, what, name, thing, options, signature, returns):
    """Show a class's real arguments, where Sphinx would show those of ``__new__``."""
    if what == "class":
        arguments = inspect.signature(thing)
        return stringify_signature(arguments, show_annotation=False), None
    return None


def setup(app):
    app.connect("autodoc-process-signature", constructor_signature)
    app.connect("autodoc-skip-member", skip_foreign_member)
