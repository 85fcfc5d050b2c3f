"""Runs the manual's examples: ``python docs/outputs.py [PAGE...]`` rewrites outputs.

A page's Python blocks run in order. What one prints, and its warnings, go in a text
block straight after it, and the pictures that it saves go in this folder. The tests
check the text.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path

import matplotlib
import pandas as pd

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]

#: A Python block, and any output that follows it.
EXAMPLE = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```\n)?", re.DOTALL)

#: Wider output would scroll sideways on the page.
WIDTH = 84


def show_warning(message, category, *place):
    if issubclass(category, UserWarning):
        print(textwrap.fill(f"{category.__name__}: {message}", WIDTH))


def output_of(code, namespace):
    printed = io.StringIO()
    display = pd.option_context("display.width", WIDTH, "display.max_columns", None)
    with contextlib.redirect_stdout(printed), warnings.catch_warnings(), display:
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show_warning
        exec(code, namespace)
    return "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())


def with_outputs(text):
    """A page with what its examples print. They may write to the working folder."""
    matplotlib.use("Agg")
    namespace = {"__name__": "page"}

    def example(found):
        output = output_of(found[1], namespace)
        return f"```python\n{found[1]}```\n" + (
            f"\n```text\n{output}```\n" if output else ""
        )

    return EXAMPLE.sub(example, text)


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            page.write_text(with_outputs(page.read_text("utf-8")), "utf-8")
            for picture in Path(folder).glob("*.png"):
                shutil.copy(picture, DOCS)
