"""The package is laid out as the first table of docs/architecture.md says."""

import ast
import re
from graphlib import CycleError, TopologicalSorter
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


def private_names(nodes):
    """The underscore names that a file defines or assigns."""
    names = {node.name for node in nodes if isinstance(node, (ast.FunctionDef, ast.ClassDef))}
    for node in nodes:
        if isinstance(getattr(node, "ctx", None), ast.Store):
            is_own = isinstance(node, ast.Attribute) and is_self(node.value)
            names.add(node.attr if is_own else getattr(node, "id", ""))
    return set(filter(is_private, names))


def is_self(node):
    return ast.unparse(node) in ("self", "cls", "super()")


def imports(path, nodes, files):
    """(file, name) for each import from the package: also in functions, and for types alone."""
    for node in nodes:
        if isinstance(node, ast.ImportFrom) and node.level:
            module = (*path[: -node.level], *(node.module.split(".") if node.module else ()))
            for name in (alias.name for alias in node.names):
                options = (*module, name), (*module, name, "__init__"), module
                yield next((o for o in options if o in files), (*module, "__init__")), name


def faults(sources):
    level = layers()
    files = {path: list(ast.walk(ast.parse(text))) for path, text in sources.items()}
    owned = {path: private_names(nodes) for path, nodes in files.items()}
    ours, graph = set().union(*owned.values()), {}
    for path, nodes in files.items():
        found = list(imports(path, nodes, files))
        graph[path] = {other for other, _ in found}
        for other, name in found:
            if level[other[0]] > level[path[0]]:
                yield f"{path} imports from a later row: {other}"
            if is_private(name):
                yield f"{path} reaches into another file: {name}"
        for node in nodes:
            is_foreign = isinstance(node, ast.Attribute) and node.attr in ours - owned[path]
            if is_foreign and not is_self(node.value):  # a subclass may use what it inherits
                yield f"{path} reaches into another file: {node.attr}"
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        yield f"a circle of imports: {error.args[1]}"


def test_the_package():
    sources = {
        file.relative_to(PACKAGE).with_suffix("").parts: file.read_text("utf-8")
        for file in PACKAGE.rglob("*.py")
    }
    assert list(faults(sources)) == []
    assert not re.search(r"^\s*(from|import) torch_sftlb", "".join(sources.values()), re.MULTILINE)
    assert len(list(PACKAGE.glob("*.py"))) <= 8


def test_no_module_hides_a_name_of_its_package():
    """Importing a module sets that attribute, perhaps long after the package has defined it."""
    for file in PACKAGE.rglob("__init__.py"):
        nodes = ast.walk(ast.parse(file.read_text("utf-8")))
        names = {n.name for n in nodes if isinstance(n, ast.FunctionDef)}
        names |= set(re.findall(r"^(\w+) =", file.read_text("utf-8"), re.MULTILINE))
        assert not names & {module.stem for module in file.parent.glob("*.py")}, file


@pytest.mark.parametrize(
    ("line", "fault"),
    [
        ("from ..losses import TLB", "later row"),
        ("from .record import _secret", "reaches into"),
        ("space._secret", "reaches into"),
        ("space._secret = 2", "reaches into"),
        ("from . import space", "circle"),
        ("def late():\n    from .space import Space", "circle"),
        ("if TYPE_CHECKING:\n    from .space import Space", "circle"),
    ],
)
def test_a_breach_is_found(line, fault):
    sources = {
        ("space", "record"): "_secret = 1",
        ("space", "space"): "from .batch import Batch",
        ("space", "batch"): line,
    }
    (found,) = faults(sources)
    assert fault in found
