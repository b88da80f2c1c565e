"""The examples, the docs' code, and their links. `make docs` runs the tutorials and the whole gallery."""

import doctest
import inspect
import re
import runpy
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

import stabman
from stabman.tables import WIDTH

from .support import ROOT
from .test_api import public_names

PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("docs/tutorials/*.md")),
]
#: A result that an example must print.
PRINTS = {
    "demo": "248.606",
    "trust_regions": "43.561868147",
    "output_feedback": "converged",
    "model_free": "6.46",
    "periodic": "45.198402",
}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.filterwarnings("ignore:connect:FutureWarning")
@pytest.mark.parametrize("name", PRINTS)
def test_example(name, tmp_path, monkeypatch, capsys):
    path = ROOT / "examples" / f"{name}.py"
    monkeypatch.setattr(sys, "argv", [path.name])
    monkeypatch.syspath_prepend(path.parent)
    runpy.run_path(path, run_name="__main__")
    printed, saved = capsys.readouterr().out, {file.name for file in tmp_path.iterdir()}
    assert saved == set(re.findall(r'"(\w+\.png)"', path.read_text()))
    assert PRINTS[name] in printed and "nan" not in printed


@pytest.mark.filterwarnings("ignore:connect:FutureWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_code_runs_and_links_lead_somewhere(page):
    text, variables = page.read_text(), {}
    blocks = re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    for block in blocks if page.parent.name != "tutorials" else ():
        exec(compile(block, page.name, "exec"), variables)
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / (target or page.name)
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]


def test_every_name_and_status_is_documented():
    reference, errors = ((ROOT / "docs" / name).read_text() for name in ("reference.md", "errors.md"))
    assert [name for name in stabman.__all__ if f"`{name}" not in reference] == []
    assert set(stabman.__all__) - set((ROOT / "docs/api.rst").read_text().split()) <= {
        "models",
        "blocks",
        "goals",
    }
    assert [status for status in stabman.Status if f"`{status}`" not in errors] == []


#: The most characters that `help` may print for one signature.
MAX_SIGNATURE = 1500
PUBLIC = public_names()
FUNCTIONS = [name for name, item in PUBLIC.items() if inspect.isfunction(item)]


@pytest.mark.parametrize("name", [name for name, item in PUBLIC.items() if ">>>" in item.__doc__])
def test_docstring_example(name):
    variables = {"np": np, "stabman": stabman}
    test = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, variables, name, None, 0)
    assert not doctest.DocTestRunner().run(test).failed


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_public_function_documents_its_parameters_its_result_and_an_example(name):
    _, *parts = re.split(r"\n\n(\w[\w ]*)\n-{3,}\n", inspect.getdoc(PUBLIC[name]))
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    headings = re.findall(r"^\S.*", sections.get("Parameters", ""), re.MULTILINE)
    documented = {word for heading in headings for word in re.findall(r"\w+", heading.split(" : ")[0])}
    assert documented == set(inspect.signature(PUBLIC[name]).parameters)
    assert {"Returns", "Examples"} <= set(sections)


def test_signatures_print_their_types_by_name():
    methods = [
        member
        for item in PUBLIC.values()
        if inspect.isclass(item)
        for name, member in inspect.getmembers(item, callable)
        if (name[0] != "_" or name == "__init__") and "stabman" in (getattr(member, "__module__", "") or "")
    ]
    functions = [PUBLIC[name] for name in FUNCTIONS] + methods
    assert [f.__qualname__ for f in functions if len(str(inspect.signature(f))) > MAX_SIGNATURE] == []


@pytest.mark.parametrize("page", [*PAGES, *sorted(ROOT.glob("examples/*.py"))], ids=lambda page: page.name)
def test_code_fits_the_page(page):
    text = page.read_text()
    blocks = [text] if page.suffix == ".py" else re.findall(r"^```\w+\n(.*?)^```", text, re.DOTALL | re.M)
    assert [line for block in blocks for line in block.splitlines() if len(line) > WIDTH] == []


def test_a_printout_fits_the_page():
    design = stabman.design_lqr(stabman.Plant(np.diag([0, 1]), [0, 1], [0, 1]), [0, 1], 1, bounds=(0, 2))
    assert "set aside" in str(design) and max(map(len, str(design).splitlines())) <= WIDTH
