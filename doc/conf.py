"""Sphinx settings. The manual builds and reads offline, so formulas are plain Unicode text."""

import re

from sphinx_gallery.sorting import ExplicitOrder

import skdgp

project = "skdgp"
author = "The skdgp developers"
copyright = author
release = skdgp.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
smartquotes = False  # or default="auto" could not be copied into a program

autodoc_typehints = "none"  # the docstrings give shapes as well
numpydoc_show_class_members = False

# From the simplest to the hardest. An example that is not listed goes last.
EXAMPLES = [
    "plot_quick_start.py",
    "plot_judging.py",
    "plot_sobol.py",
    "plot_gradients.py",
    "plot_fields.py",
    "plot_real_table.py",
    "plot_sequential_design.py",
    "plot_campaign.py",
    "plot_calibration.py",
    "plot_black_holes.py",
    "plot_population.py",
    "plot_prior_draws.py",
    "plot_family.py",
    "plot_paper_plateaus.py",
    "distributed_fit.py",
    "*",
]
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "auto_examples",
    "filename_pattern": r"[\\/]plot_",  # the others are shown but not run
    "within_subsection_order": ExplicitOrder(EXAMPLES),
    "download_all_examples": False,
    "write_computation_times": False,
}

html_theme = "furo"
html_title = f"skdgp {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_sourcelink = False


def _escape_shapes(app, what, name, obj, options, lines):
    """reStructuredText would read ``(n_iter_,)`` as a link, and ``*shape`` as emphasis."""
    lines[:] = [re.sub(r"(?<=shape \()(\w+)_(?=[,)])", r"\1\\_", line) for line in lines]
    lines[:] = [line if "``" in line else line.replace("*shape", r"\*shape") for line in lines]


def setup(app):
    app.connect("autodoc-process-docstring", _escape_shapes)
