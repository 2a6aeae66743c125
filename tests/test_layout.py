"""A module imports only from its own row of the table in docs/architecture.md, and those above."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_imports_flow_one_way():
    section = (ROOT / "docs" / "architecture.md").read_text("utf-8").split("\n## ")[0]
    rows = re.findall(r"^\| (`.*?) \|", section, re.MULTILINE)
    level = {name: k for k, row in enumerate(rows) for name in re.findall(r"\w+", row)}
    level["__init__"] = len(rows)
    for file in (ROOT / "torch_sftlb").rglob("*.py"):
        path = file.relative_to(ROOT / "torch_sftlb").with_suffix("").parts
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(path):
                names = [node.module] if node.module else [alias.name for alias in node.names]
                assert all(level[n.partition(".")[0]] <= level[path[0]] for n in names), file
