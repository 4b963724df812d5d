from sphinx_astropy.conf.v1 import *  # noqa: F403

from astropy_sersiclets import __version__

project = "astropy_sersiclets"
author = "The astropy_sersiclets developers"
copyright = f"2026, {author}"
version = release = __version__

default_role = "py:obj"
exclude_patterns = ["_build"]
html_theme = "alabaster"
html_theme_options = {"page_width": "1280px", "sidebar_width": "250px", "body_max_width": "none"}
html_sidebars = {"**": ["about.html", "searchfield.html", "navigation.html"]}
html_title = f"{project} {release}"
html_favicon = None
autodoc_typehints = "none"  # the docstrings give the types
rst_prolog = ".. currentmodule:: astropy_sersiclets\n"
