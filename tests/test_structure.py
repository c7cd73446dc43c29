"""The source as a whole: the direction of its imports, and the types that users see."""

import ast
import importlib.util
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "src" / "cumulax"
# From the top. A module imports only from itself and from the lines below its own.
LAYOUT = """
__main__
_cli
_config
__init__
_tables plot noise
_fit _smooth _forecast _simulate _paper
_filter
_running
_kernel
_mixture _grid _particles
_expansion _sde _totals
_method
_distributions
_tensors
_closure
_interval _evidence
_model _data
_noise _start
_solve
_labels _coordinates _compile
_linalg
_text _arrays _calls _contract _errors _files _machine _signatures _untraced
"""
DEPTH = {name: depth for depth, line in enumerate(LAYOUT.split("\n")) for name in line.split()}


def imported(text, package):
    """The top-level modules of cumulax that a file of `package` imports, inside functions too."""
    for node in ast.walk(ast.parse(text)):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{base}.{alias.name}" for alias in node.names]
        for first, second, *_ in (f"{name}.__init__".split(".") for name in names):
            if first == "cumulax":
                yield second if second in DEPTH else "__init__"


def test_every_form_of_import_is_seen():
    text = "import cumulax, os\nfrom .. import plot, Model\ndef f():\n  from .._fit.api import fit"
    assert list(imported(text, "cumulax._filter")) == ["__init__", "plot", "__init__", "_fit"]


def test_no_import_runs_up_the_layout():
    files = [path.relative_to(PACKAGE).with_suffix("") for path in PACKAGE.rglob("*.py")]
    assert {file.parts[0] for file in files} == set(DEPTH), "LAYOUT must place each module"
    upward = []
    for file in files:
        own, text = file.parts[0], (PACKAGE / f"{file}.py").read_text()
        for other in imported(text, ".".join(["cumulax", *file.parent.parts])):
            if other != own and DEPTH[other] <= DEPTH[own]:
                upward.append(f"{file} imports {other}")
    assert upward == []


def test_a_type_checker_accepts_the_readme_and_rejects_data_as_a_model(tmp_path):
    pytest.importorskip("mypy")
    readme = (ROOT / "README.md").read_text()
    example = "".join(re.findall(r"^```python\n(.*?)^```", readme, re.S | re.M))
    mistakes = ["cx.filter(data, model)", "cx.smooth(data, data)", "cx.log_likelihood(data, data)"]
    (tmp_path / "example.py").write_text(example + "\n".join(mistakes))
    # As for an installed package, errors inside cumulax are not the user's.
    options = ["--follow-imports=silent", "--config-file=", f"--cache-dir={ROOT / '.mypy_cache'}"]
    report = subprocess.run(
        [sys.executable, "-m", "mypy", *options, "example.py"],
        cwd=tmp_path,
        env={**os.environ, "MYPYPATH": str(PACKAGE.parent)},
        capture_output=True,
        text=True,
        check=False,
    )
    errors = re.findall(r"^example.py:(\d+): error: (.*)", report.stdout, re.M)
    refused = {
        int(line) for line, text in errors if re.match('Argument 1 .*expected "Model"', text)
    }
    first = example.count("\n") + 1
    assert {int(line) for line, _ in errors} == refused, report.stdout
    assert refused == {first, first + 1, first + 2}, report.stdout + report.stderr
