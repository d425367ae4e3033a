import importlib
import re

import pytest
import torch

from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# The pages start-*.md need files, so test_manual.py runs them.
WITH_PYTHON = [page for page in PAGES if "```python" in page.read_text("utf-8") and not page.match("start-*.md")]


@pytest.mark.parametrize("page", WITH_PYTHON, ids=lambda page: page.name)
def test_the_examples_run(page):
    examples = re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    assert examples
    with torch.random.fork_rng():
        torch.manual_seed(0)
        exec("\n".join(examples), {})


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_to_files_and_headings():
    links = [(page, *link) for page in PAGES for link in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page))]
    targets = [(page.name, page.parent / path if path else page, anchor) for page, path, anchor in links]
    assert not [(name, path) for name, path, _ in targets if not path.exists()]
    assert not [(name, path, anchor) for name, path, anchor in targets if anchor and anchor not in anchors(path)]
    assert {path.resolve() for _, path, _ in targets} >= {*ROOT.glob("docs/*.md"), *ROOT.glob("docs/pictures/*")}


def test_the_shell_examples_use_flags_that_exist():
    text = "\n".join(page.read_text("utf-8") for page in PAGES).replace("\\\n", "")
    examples = re.findall(r"(?:^|`|&& )torchmar ([a-z]+) ([^`#\n]*)", text, re.MULTILINE)
    examples = [(name, rest) for name, rest in examples if "--" in rest]
    assert len(examples) > 15
    for name, rest in examples:
        command = importlib.import_module(f"torchmar.cli.{name}").command
        known = {flag for option in command.params for flag in (*option.opts, *option.secondary_opts)}
        assert set(re.findall(r"--[a-z-]+", rest)) <= known, f"torchmar {name} {rest}"
