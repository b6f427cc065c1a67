"""Sphinx's settings for `make docs`."""

from vem_petsc import __version__

project, release, html_title = "vem-petsc", __version__, "vem-petsc"
html_theme, html_show_copyright = "furo", False
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

# Links to headings then work here as they do where the Markdown is shown as it is.
myst_heading_anchors = 3

default_role, napoleon_use_ivar, autodoc_typehints = "code", True, "none"
autodoc_default_options = {"members": True}
