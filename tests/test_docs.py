"""Every snippet in the README, the manual and the docstrings runs, and so does every example."""

import ast
import doctest
import importlib
import inspect
import os
import pkgutil
import re
import socket
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest
import torch

import torch_sftlb

matplotlib.use("agg")

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
DRAWINGS = sorted(
    f.stem for f in (ROOT / "examples").glob("*.py") if "    save(args, " in f.read_text("utf-8")
)


DECIMAL = r"\d+\.\d+"


def snippets(page):
    """Each with the output that is shown after it, if any."""
    pattern = r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?"
    return re.findall(pattern, page.read_text("utf-8"), re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if snippets(p)], ids=lambda page: page.name)
def test_snippets_print_what_is_shown(page, request, capsys):
    namespace = {}
    for snippet, shown in snippets(page):
        if "DATA" in snippet:
            namespace["DATA"] = request.getfixturevalue("data")
        exec(compile(snippet, str(page), "exec"), namespace)
        printed = capsys.readouterr().out
        if page.parent.name != "tutorials" and page.name not in ("idea.md", "from-pot.md"):
            assert printed == shown
        assert re.split(DECIMAL, printed) == re.split(DECIMAL, shown)
        # Those pages train, or print a local optimum, which differs between processors.
        found, wanted = ([*map(float, re.findall(DECIMAL, text))] for text in (printed, shown))
        assert found == pytest.approx(wanted, abs=0.08)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_listed_message_exists():
    """Adjacent string literals are joined, so a message is found however its lines wrap."""
    sources = (ast.parse(file.read_text("utf-8")) for file in (ROOT / "torch_sftlb").rglob("*.py"))
    texts = "\n".join(
        str(n.value) for tree in sources for n in ast.walk(tree) if isinstance(n, ast.Constant)
    )
    rows = re.findall(
        r"^\| (?!It says|---)(.*?) \|", (ROOT / "docs/messages.md").read_text("utf-8"), re.M
    )
    phrases = [phrase.strip() for row in rows for phrase in re.split("[…;]", row)]
    assert len(phrases) > 40 and [phrase for phrase in phrases if phrase not in texts] == []


def test_the_gallery_shows_every_drawing():
    gallery = (ROOT / "docs" / "gallery.md").read_text("utf-8")
    assert [name for name in DRAWINGS if f"examples/{name}.py" not in gallery] == []


def test_docstrings():
    names = {name: getattr(torch_sftlb, name) for name in torch_sftlb.__all__} | {"torch": torch}
    modules = [m.name for m in pkgutil.walk_packages(torch_sftlb.__path__, "torch_sftlb.")]
    need_triton = (".gpu.distances", ".gpu.launch", ".gpu.means", ".gpu.selection")  # Linux alone
    modules = [m for m in modules if not m.endswith(need_triton)]
    results = [doctest.testmod(importlib.import_module(m), extraglobs=names) for m in modules]
    assert sum(result.failed for result in results) == 0
    assert sum(result.attempted for result in results) >= len(torch_sftlb.__all__)


@pytest.mark.slow
def test_the_quick_start_gives_the_known_answers():
    quickstart = importlib.import_module("quickstart")
    assert quickstart.learn_a_code() < 0.03
    assert quickstart.average_hearts() == pytest.approx(2, abs=0.1)
    assert quickstart.compare_a_collection() > 0.97


@pytest.mark.parametrize("name", DRAWINGS)
@pytest.mark.slow
def test_examples_draw(name, monkeypatch, tmp_path):
    monkeypatch.setattr("sys.argv", [name, "--quick", "--out", str(tmp_path)])
    importlib.import_module(name).main()
    (picture,) = tmp_path.glob("*.png")
    assert (ROOT / "docs" / "images" / picture.name).exists()


@pytest.mark.slow
def test_the_edit_distance_is_never_below_the_exact_one(monkeypatch):
    monkeypatch.setattr("sys.argv", ["edit_distance", "--quick"])
    found = importlib.import_module("edit_distance").main()
    assert all(0 < exact <= ours <= exact + 1 for ours, exact in found)


@pytest.mark.skipif(sys.platform != "linux", reason="needs gloo on lo")
@pytest.mark.slow
def test_the_torchrun_example():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    launcher = ["torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    command = [
        sys.executable,
        "-m",
        *launcher,
        f"--master-port={port}",
        "examples/across_ranks.py",
        "--quick",
    ]
    env = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "PYTHONPATH": str(ROOT)}
    result = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True, timeout=300)
    means = re.findall(r"\(20, 20\), mean ([\d.]+)", result.stdout)
    assert len(means) == 2 and means[0] == means[1], result.stderr


def test_signatures_show_the_names_of_their_types():
    public = [getattr(torch_sftlb, name) for name in torch_sftlb.__all__]
    members = [m for kind in public for _, m in inspect.getmembers(kind, inspect.isroutine)]
    ours = [f for f in public + members if (getattr(f, "__module__", "") or "")[:7] == "torch_s"]
    lengths = {f.__qualname__: len(str(inspect.signature(f))) for f in ours}
    assert "Space.from_graph" in lengths and {k: n for k, n in lengths.items() if n > 600} == {}
