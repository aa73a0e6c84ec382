"""Sphinx's settings for `make site`."""

project = html_title = "jaxmatfun"
extensions = ["myst_nb", "sphinx.ext.mathjax", "sphinx-mathjax-offline"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# The stored outputs are shown. `make notebooks` renews them.
nb_execution_mode = "off"
html_theme = "furo"
html_show_copyright = html_copy_source = False
html_static_path = html_css_files = ["site.css"]
