"""Imports point one way, down the rooms of the package."""

import ast

import torchmar
from tests.helpers import ROOT

ROOMS = [
    {"cli", "__main__"},
    {"runs", "datasets"},
    {"io", "report"},
    {"pipeline"},
    {"methods", "metrics"},
    {"solvers"},
    {"preprocess"},
    {"completion", "simulation", "compat"},
    {"physics"},
    {"projection"},
    {"geometry"},
    {"kernels"},
    {"support"},
]
LEVELS = {room: level for level, rooms in enumerate(ROOMS) for room in rooms}


def imports():
    """Each file's room, and the parts of each name in the package that it imports, even inside a function."""
    for path in (ROOT / "torchmar").rglob("*.py"):
        room = path.relative_to(ROOT / "torchmar").with_suffix("").parts[0]
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{path} has a relative import"
                for alias in node.names:
                    name = f"{node.module}.{alias.name}" if isinstance(node, ast.ImportFrom) else alias.name
                    if name.startswith("torchmar.") and name != "torchmar.__version__":
                        yield path, room, name.split(".")[1:]


def test_no_room_imports_one_above_it():
    assert not [(path, parts) for path, room, parts in imports() if LEVELS[parts[0]] < LEVELS[room]]


def test_only_projection_imports_the_back_ends():
    assert not [path for path, room, parts in imports() if "backends" in parts and room != "projection"]


def test_every_public_name_loads_and_is_documented():
    docs = "".join(path.read_text("utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")])
    assert all(getattr(torchmar, name).__doc__ for name in torchmar.__all__)
    assert not [name for name in torchmar.__all__ if name not in docs]
