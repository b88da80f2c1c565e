"""A Sphinx extension: run each tutorial's code, and show what it prints and draws below each block."""

import contextlib
import io
import re
import warnings
from pathlib import Path

import matplotlib.pyplot as plt

BLOCK = re.compile(r"^```python\n(.*?)^```\n", re.DOTALL | re.MULTILINE)


def with_results(app, page, source):
    if not page.startswith("tutorials/"):
        return
    variables, folder = {}, Path(app.srcdir, "generated")
    folder.mkdir(exist_ok=True)
    plt.close("all")

    def run(block):
        with (
            contextlib.redirect_stdout(io.StringIO()) as printed,
            warnings.catch_warnings(),
        ):
            warnings.simplefilter(
                "ignore", FutureWarning
            )  # python-control's augw warns about its own calls
            exec(compile(block[1], page, "exec"), variables)
        text = block[0] + (
            f"\n```text\n{printed.getvalue()}```\n"
            if printed.getvalue()
            else ""
        )
        for number in plt.get_fignums():
            name = f"{Path(page).name}-{block.start()}-{number}.png"
            plt.figure(number).savefig(folder / name, dpi=110)
            text += f"\n![The picture that the code above draws](../generated/{name})\n"
        plt.close("all")
        return text

    source[0] = BLOCK.sub(run, source[0])


def remove_saved_pictures(app, error):
    """The gallery runs each example in its own folder."""
    for picture in Path(app.srcdir).parent.glob("examples/*.png"):
        picture.unlink()


def setup(app):
    app.connect("source-read", with_results)
    app.connect("build-finished", remove_saved_pictures)
