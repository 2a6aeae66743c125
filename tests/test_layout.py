"""The package is laid out as the first table of docs/architecture.md says."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "torch_sftlb"


def layers():
    section = (ROOT / "docs" / "architecture.md").read_text("utf-8").split("\n## ")[0]
    rows = re.findall(r"^\| (`.*?) \|", section, re.MULTILINE)
    level = {name: k for k, row in enumerate(rows) for name in re.findall(r"`(\w+)", row)}
    return level | {"__init__": len(rows)}


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def defined_names(tree):
    for node in ast.walk(tree):
        if isinstance(node, (ast.FunctionDef, ast.ClassDef)):
            yield node.name
        elif isinstance(getattr(node, "ctx", None), ast.Store):
            yield getattr(node, "id", None) or getattr(node, "attr", "")


def faults(sources):
    """Imports from a later row, and uses of another row's underscore names."""
    level, trees = layers(), {path: ast.parse(text) for path, text in sources.items()}
    owners = {}
    for path, tree in trees.items():
        for name in filter(is_private, defined_names(tree)):
            owners.setdefault(name, set()).add(level[path[0]])
    for path, tree in trees.items():
        own = level[path[0]]
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level == len(path):
                imported = [alias.name for alias in node.names]
                for module in [node.module] if node.module else imported:
                    other = level[module.partition(".")[0]]
                    if other > own or (other != own and any(map(is_private, imported))):
                        yield path, module
            elif isinstance(node, ast.Attribute) and own not in owners.get(node.attr, {own}):
                yield path, node.attr


def test_the_package():
    sources = {
        file.relative_to(PACKAGE).with_suffix("").parts: file.read_text("utf-8")
        for file in PACKAGE.rglob("*.py")
    }
    assert list(faults(sources)) == []
    assert not re.search(r"^\s*(from|import) torch_sftlb", "".join(sources.values()), re.MULTILINE)
    assert len(list(PACKAGE.glob("*.py"))) <= 8


@pytest.mark.parametrize(
    "line", ["from .losses import TLB", "from .space import _secret", "space._secret"]
)
def test_a_breach_is_found(line):
    assert list(faults({("space", "space"): "_secret = 1", ("lift",): line}))
