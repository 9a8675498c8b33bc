"""Every Python example in the README and the manual runs, and prints what it says it does."""

import re
import runpy
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
EXAMPLES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL))
}


@pytest.mark.parametrize("page", EXAMPLES)
def test_examples_run_and_print_what_the_page_says(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    namespace = {"__name__": "example"}
    for block in EXAMPLES[page]:
        exec(compile(block, page, "exec"), namespace)
        plt.close("all")
        promised = re.findall(r"^# prints: (.*)", block, re.MULTILINE)
        printed = capsys.readouterr().out.splitlines()
        assert [line for line in promised if line not in printed] == [], printed


GALLERY = runpy.run_path(str(ROOT / "docs" / "make_gallery.py"))


@pytest.mark.parametrize("script", GALLERY["SCRIPTS"], ids=lambda path: path.stem)
def test_a_gallery_page_is_what_its_script_gives(script, tmp_path):
    assert GALLERY["render"](script, tmp_path) == script.with_suffix(".md").read_text()
    assert (tmp_path / f"{script.stem}.png").exists()
    assert script.with_suffix(".png").exists()
    assert f"({script.stem}.md)" in script.with_name("README.md").read_text()


def test_the_readme_quotes_the_gallery():
    films, readme = ((ROOT / page).read_text() for page in ("docs/gallery/films.md", "README.md"))
    raw, shrunk = re.findall(r"got (\d\.\d\d)", films)
    assert re.search(f"{raw} stars, .* {shrunk}", readme)


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).replace(" ", "-") for t in titles], anchor
