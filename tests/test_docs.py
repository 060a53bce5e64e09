"""The manual's code runs, and so do the examples."""

import re
import runpy

import pytest

from .helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\S*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def run_page(page):
    """Returns the names that its code defines."""
    names = {}
    for language, code in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
    return names


@pytest.mark.parametrize(
    "page", [own for own in PAGES if "```python" in own.read_text()], ids=lambda own: own.name
)
@pytest.mark.sampled(100)  # the README is quick
def test_code_blocks(page):
    assert "tc" in run_page(page)


@every_page
def test_commands_and_links(page):
    text = page.read_text()
    assert 2 * len(BLOCK.findall(text)) == text.count("```")
    for language, code in BLOCK.findall(text):
        assert language in ("python", "sh", "bibtex", "{toctree}", "{eval-rst}")
        if language == "sh":  # the commands set up an environment and run these very tests, so CI runs them
            commands = {line.split("#")[0].strip() for line in code.splitlines()}
            assert commands <= set((ROOT / ".ci" / "run").read_text().splitlines())
    for link, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", BLOCK.sub("", text)):
        target = page.parent / link if link else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (link, anchor)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_the_readme_links_every_page_and_the_gallery_every_example():
    readme, gallery = (own.read_text() for own in (ROOT / "README.md", ROOT / "docs" / "gallery.md"))
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == ["index.md"]
    for path in (ROOT / "examples").glob("*.py"):
        assert f"(../examples/{path.name})" in gallery and f"(pictures/{picture(path)})" in gallery


def picture(example):
    return example.stem.replace("_", "-") + ".png"


EXAMPLES = {  # what a short run's `main` must return
    "reassemble_digits": lambda accuracy: accuracy > 0.2,
    "recover_payoffs": lambda error: error < 0.15,
    "hidden_stakes": lambda error: error < 0.3,
    "many_equilibria": lambda exploitability: exploitability <= 1e-4,
    "rate_agents": lambda change: change < 1e-6,
    "portfolio": lambda regret: regret < 0.3,
    "market": lambda unspent: unspent < 1e-2,
    "colour_transfer": lambda colour_error: colour_error < 1e-5,
    "amortised_solver": lambda share_of_steps: share_of_steps < 1,
    "markov_rewards": lambda error: error < 0.2,
    "rate_general_sum": lambda share_of_change: share_of_change < 0.5,
    "safety_filter": lambda found: found[0] < 0.95 and found[1] > -1e-6,
    "shortest_paths": lambda detour: detour < 0.15,
    "tolerance_schedule": lambda loss: loss < 4.1,
}


@pytest.mark.filterwarnings("ignore::UserWarning:lightning")
@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_examples(path, tmp_path, monkeypatch, device):
    if device != "cpu":
        pytest.skip("the examples choose their own device")
    monkeypatch.chdir(tmp_path)
    assert EXAMPLES[path.stem](runpy.run_path(str(path))["main"](short=True))
    assert (tmp_path / picture(path)).exists()
