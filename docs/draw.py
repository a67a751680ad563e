"""Redraws the guide's figures, each by the lines above it: `python docs/draw.py [page ...]`."""

import re
import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt

GUIDE = Path(__file__).resolve().parent / "guide"
CODE_AND_FIGURE = re.compile(r"```python\n(.*?)```\n(?:\n!\[[^\]]*\]\((.*?)\))?", re.DOTALL)


def draw(page):
    scope = {}
    for code, figure in CODE_AND_FIGURE.findall(page.read_text("utf-8")):
        exec(code, scope)
        if figure:
            plt.savefig(GUIDE / figure, dpi=110, bbox_inches="tight")
        plt.close("all")


if __name__ == "__main__":
    plt.switch_backend("agg")
    pages = [GUIDE / f"{name}.md" for name in sys.argv[1:]] or sorted(GUIDE.glob("*.md"))
    with TemporaryDirectory() as folder, chdir(folder):  # some examples write files
        for page in pages:
            draw(page)
