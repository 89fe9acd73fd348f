import importlib
import inspect
import re
from collections import defaultdict
from pathlib import Path

import pytest

from jaxlo.analysis.sweeps.plan import planned

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = {page: re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL) for page in PAGES}


@pytest.mark.parametrize("page", [p for p in PAGES if EXAMPLES[p]], ids=lambda page: page.name)
def test_examples_run_in_order_and_their_assertions_hold(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for code in EXAMPLES[page]:
        assert "assert" in code
        exec(code, names)


def test_the_api_page_lists_each_public_name_and_no_other():
    listed = defaultdict(set)
    for module, names in re.findall(
        r"^\| `(jaxlo[\w.]*)` \|(.*?)\|", (ROOT / "docs/api.md").read_text(), re.MULTILINE
    ):
        listed[module] |= set(re.findall(r"`(\w+)`", names))
    assert len(listed) == 10
    for name, names in listed.items():
        module = importlib.import_module(name)
        assert names == {n for n in module.__all__ if not inspect.ismodule(getattr(module, n))}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^#)]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [title.replace(" ", "-") for title in titles]


def test_the_examples_of_a_sweep_make_a_valid_plan(tmp_path):
    parts = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/experiments.md").read_text(), re.DOTALL)
    (tmp_path / "plan.toml").write_text("\n".join(parts))
    (tmp_path / "sat").mkdir()
    for name in ("G1.txt", "G14.txt"):
        (tmp_path / name).write_text("3 2\n1 2 1\n2 3 1\n")
    (tmp_path / "sat/uf200-01.cnf").write_text("p cnf 2 1\n1 2 0\n")
    assert len(planned(tmp_path / "plan.toml")) == 4 * (4 + 2)
