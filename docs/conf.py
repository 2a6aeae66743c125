"""Sphinx's settings for the site. Nothing here needs the network, to build or to read."""

import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from docutils.writers.html5_polyglot import HTMLTranslator
from sphinx.application import Sphinx

import torch_sftlb
import torch_sftlb.sklearn

project, release = "torch_sftlb", torch_sftlb.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
napoleon_custom_sections = ["Shape"]
autodoc_typehints, autodoc_member_order, autodoc_inherit_docstrings = "none", "groupwise", False
add_module_names = False
html_theme, html_title, html_show_copyright = "furo", f"{project} {release}", False
html_math_renderer = "mathml"

# The other methods of a loss are for its subclasses.
LOSS_METHODS = "forward", "pairwise", "plan", "match", "lift", "embed"


def members(value: type) -> Iterator[str]:
    """Those that this package defines. Fields are listed in their class's docstring."""
    if issubclass(value, torch_sftlb.losses.Loss):
        yield from (name for name in LOSS_METHODS if hasattr(value, name))
        return
    for name, member in inspect.getmembers(value):
        module = getattr(getattr(member, "fget", member), "__module__", None) or ""
        if not name.startswith("_") and module.startswith(project):
            yield name


def write_pages(app: Sphinx) -> None:
    """One for each public name, with the class of a function's result if that is ours."""
    folder = Path(app.srcdir, "api")
    folder.mkdir(exist_ok=True)
    for module in (torch_sftlb, torch_sftlb.sklearn):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            text = f"{name}\n{'=' * len(name)}\n\n"
            if not inspect.isclass(value):
                text += f".. autofunction:: {path}\n\n"
                value = inspect.signature(value, eval_str=True).return_annotation
                path = f"{value.__module__}.{value.__name__}"
            if value.__module__.startswith(project):
                # Users call only the constructors of losses and transformers.
                is_built = hasattr(value, "forward") or hasattr(value, "fit")
                text += f".. autoclass:: {path}{'' if is_built else '()'}\n"
                if names := ", ".join(members(value)):
                    text += f"   :members: {names}\n   :undoc-members:\n"
            (folder / f"{name}.rst").write_text(text, "utf-8")


def as_mathml(translator: Any, node: Any) -> None:
    """Browsers draw MathML themselves, where MathJax would be fetched from a server."""
    translator.math_output, translator.math_options = "mathml", ""
    HTMLTranslator.visit_math(translator, node)


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (as_mathml, None), (as_mathml, None))
    app.connect("builder-inited", write_pages)
