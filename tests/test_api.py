"""Type checkers, the reference page and Python all see the same public names."""

import ast
import re
import subprocess
import sys

import torchmar
from scripts import reference
from tests.helpers import ROOT


def test_the_stub_has_the_names_of_the_lazy_table():
    stub = ast.parse((ROOT / "torchmar" / "__init__.pyi").read_text("utf-8")).body
    typed = {alias.name: node.module for node in stub if isinstance(node, ast.ImportFrom) for alias in node.names}
    assert typed == {name: f"torchmar.{room}" for name, room in torchmar._HOMES.items()} | dict.fromkeys(
        torchmar._MODULES, "torchmar"
    )
    (listed,) = (node.value for node in stub if isinstance(node, ast.Assign))
    assert sorted(ast.literal_eval(listed)) == torchmar.__all__
    assert not [node for node in stub if isinstance(node, ast.FunctionDef)]  # a __getattr__ would let any name pass


def test_importing_the_package_loads_none_of_it():
    code = "import sys, torchmar; print(*(name for name in sys.modules if name.startswith(('torch', 'numpy'))))"
    loaded = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True, check=True)
    assert loaded.stdout.split() == ["torchmar"]


def test_the_reference_page_is_current_and_whole():
    page = reference.PAGE.read_text("utf-8")
    assert page == reference.page(), "run python scripts/reference.py"
    assert sorted(re.findall(r"^### (\w+)$", page, re.MULTILINE)) == torchmar.__all__
