"""Turn each script in ``gallery`` into a page, by running it: ``python docs/make_gallery.py``.

A script's docstring opens the page. Each cell starts with ``# %%`` and comments in Markdown, and
what its code prints or draws follows it. A script draws one picture.
"""

import ast
import io
from contextlib import redirect_stdout
from itertools import takewhile
from pathlib import Path

import matplotlib.pyplot as plt

GALLERY = Path(__file__).with_name("gallery")
SCRIPTS = sorted(GALLERY.glob("*.py"))


def render(script: Path, pictures: Path, link: str = "") -> str:
    """The page. Its picture goes into the folder `pictures`, to which `link` leads."""
    plt.switch_backend("agg")
    source, namespace = script.read_text(), {"__name__": "__main__"}
    parts = [ast.get_docstring(ast.parse(source))]
    for cell in source.split("# %%\n")[1:]:
        lines = cell.splitlines()
        text = [line[2:] for line in takewhile(lambda line: line.startswith("#"), lines)]
        code = "\n".join(lines[len(text) :]).strip()
        with redirect_stdout(printed := io.StringIO()):
            exec(compile(code, script, "exec"), namespace)
        output = "\n".join(line.rstrip() for line in printed.getvalue().splitlines())
        parts += ["\n".join(text), code and f"```python\n{code}\n```"]
        parts += [output and f"```text\n{output}\n```"]
        if plt.get_fignums():
            if any(part and part.startswith("![") for part in parts):
                raise ValueError(f"{script.name} draws a second picture.")
            plt.savefig(pictures / f"{script.stem}.png", dpi=90)
            parts += [f"![{plt.gcf().get_suptitle()}]({link}{script.stem}.png)"]
            plt.close("all")
    parts += [f"This page is the output of [{script.name}]({script.name})."]
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    for script in SCRIPTS:
        script.with_suffix(".md").write_text(render(script, GALLERY))
