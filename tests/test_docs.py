"""The manual is complete, and its examples run. Those in docstrings run as doctests."""

import glob
import inspect
import json
import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pmsym
from pmsym.cli import main
from tests import linked, systems

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (pmsym, pmsym.plots, pmsym.readings, pmsym.testing)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}


def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


def examples(page):
    """Give each block of Python or shell, with the number of lines above it."""
    text = text_of(page)
    blocks = re.finditer(r"^```(python|sh)\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    return [(block[1], block[2], text.count("\n", 0, block.start(2))) for block in blocks]


def keys_in(item):
    if isinstance(item, dict):
        return set(item).union(*map(keys_in, item.values()))
    return set().union(*map(keys_in, item)) if isinstance(item, list) else set()


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_is_documented(name):
    docstring = PUBLIC[name].__doc__
    assert ">>> " in docstring
    if not inspect.isclass(PUBLIC[name]):
        assert re.search(r"^ *Returns\n *-{7}\n *\S", docstring, re.MULTILINE)
        prose = docstring.partition("Examples\n")[0]
        arguments = inspect.signature(PUBLIC[name]).parameters
        assert [x for x in arguments if not re.search(rf"\b{x}\b", prose)] == []
    assert f"::: {name}\n" in text_of("docs/api.md")
    assert f"`{name.rpartition('.')[2]}`" in text_of("docs/reference.md")


def test_the_reference_lists_every_warning():
    source = "".join(map(text_of, (ROOT / "pmsym").rglob("*.py")))
    section = text_of("docs/reference.md").split("## Warnings")[1].split("\n## ")[0]
    listed = re.findall(r"^\| `([\w-]+)` \|", section, re.MULTILINE)
    assert set(listed) == set(re.findall(r'\bcode="([\w-]+)"', source))


def test_the_reference_lists_every_key(fit):
    listed = set(re.findall(r"`([\w-]+)`", text_of("docs/reference.md")))
    assert keys_in(fit.to_dict()) - set(fit.map.parameters) <= listed


def test_the_citation_has_this_version():
    assert f"\nversion: {pmsym.__version__}\n" in text_of("CITATION.cff")


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_is_listed_and_was_run_cleanly(path):
    cells = [cell for cell in json.loads(text_of(path))["cells"] if cell["cell_type"] == "code"]
    assert path.name in text_of("notebooks/README.md")
    assert all(cell["execution_count"] for cell in cells)
    assert not re.search(r"\.py:\d+: \w*Warning|Traceback", text_of(path))


@pytest.fixture
def readers_folder(tmp_path, monkeypatch):
    """Work among small versions of the files that the pages take the reader to have."""
    monkeypatch.chdir(tmp_path)
    Path("runs").mkdir()
    for file, theta in {"symbols.txt": -1.85, "runs/a.txt": -1.7, "runs/b.txt": -1.9}.items():
        np.savetxt(file, pmsym.simulate(theta, 0.3, 50).symbols, "%d")
    normal, poisson = pmsym.readings.Normal(0.05), pmsym.readings.Poisson(10)
    values = pmsym.simulate(3.7, 0.3, 3, 0.02, 1, map=pmsym.Logistic(), reading=normal).data
    counts = pmsym.simulate(3.8, 7, 3, 0.3, 1, map=pmsym.Ricker(), reading=poisson).data
    np.savetxt("values.txt", values)
    np.savetxt("counts.txt", counts, "%d")
    census = (
        f"{name},{1980 + k},{n}\n" for k, n in enumerate(counts) for name in ("vole", "shrew")
    )
    Path("census.csv").write_text("species,year,count\n" + "".join(census))
    pelts = linked.table("host and parasitoid", 24, 0.1, 0).set_axis(["hare", "lynx"], axis=1)
    (40 * pelts).set_axis(range(1900, 1924)).to_csv("pelts.csv", index_label="year")
    pd.concat(systems.censuses(2, 12, 0), names=["site"]).to_csv("plots.csv")
    heights = 3 + pmsym.simulate(-1.85, 0.3, 50).orbit
    signal = np.outer(heights, np.sin(np.linspace(0, np.pi, 40, endpoint=False)) ** 2).ravel()
    table = np.column_stack([1e-3 * np.arange(len(signal)), np.gradient(signal), signal])
    np.savetxt("scope.csv", table, "%.5f", ",", header="Time (s),CH1 (V),CH2 (V)", comments="")
    yield
    plt.close("all")


@pytest.mark.slow
@pytest.mark.usefixtures("readers_folder")
@pytest.mark.filterwarnings("ignore::pmsym.FitWarning")
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_the_examples_of_a_page_run(page):
    namespace = {"__name__": "__main__"}
    for language, code, above in examples(page):
        if language == "python":
            exec(compile("\n" * above + code, str(page), "exec"), namespace)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            words = shlex.split(line, comments=True)
            if words[:1] == ["pmsym"]:
                arguments = [x for word in words[1:] for x in sorted(glob.glob(word)) or [word]]
                assert main(arguments) == 0, line
