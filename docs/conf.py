"""Sphinx settings for the manual."""

import runpy
from pathlib import Path
from typing import Any

from sklearn_ebshrink import __version__ as release

project = "sklearn-ebshrink"
author = "the sklearn-ebshrink developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
exclude_patterns = ["_build"]
html_theme = "furo"
html_title = f"{project} {release}"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_default_options = {
    "members": True,
    "exclude-members": "set_fit_request,set_predict_request,set_score_request",
    "inherited-members": "BaseEstimator,TransformerMixin,_SetOutputMixin,_MetadataRequester,tuple",
}
numpydoc_show_class_members = False

DOCS = Path(__file__).parent


def run_gallery(app: Any, name: str, source: list[str]) -> None:
    """The manual shows what each script gives now. The pages beside them serve the repository."""
    if (script := DOCS / f"{name}.py").exists():
        app.env.note_dependency(str(script))
        (pictures := DOCS / "generated").mkdir(exist_ok=True)
        render = runpy.run_path(str(DOCS / "make_gallery.py"))["render"]
        source[0] = render(script, pictures, "../generated/")
    elif name == "gallery/README":
        pages = "\n".join(sorted(script.stem for script in DOCS.glob("gallery/*.py")))
        source[0] += f"\n```{{toctree}}\n:hidden:\n\n{pages}\n```\n"


def setup(app: Any) -> None:
    app.connect("source-read", run_gallery)
