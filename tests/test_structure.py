"""The source as a whole: the direction of its imports, and the types that users see."""

import ast
import importlib.util
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.quick

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "src" / "cumulax"
# From the top. A module imports only from itself and from the lines below its own.
LAYOUT = """
__main__
_cli
_config
__init__
_tables plot noise
_tasks
_runtime _methods
_problem
_math
_common
"""
DEPTH = {name: depth for depth, line in enumerate(LAYOUT.split("\n")) for name in line.split()}


def imported(text, package):
    """The modules of cumulax that a file of `package` imports from, inside functions too."""
    for node in ast.walk(ast.parse(text)):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{base}.{alias.name}" for alias in node.names]
        for first, _, rest in (name.partition(".") for name in names):
            if first == "cumulax":
                yield rest if rest.split(".")[0] in DEPTH else "__init__"


def imports(folder=""):
    """Each file, as a path within the package, with each name that it imports."""
    for path in (PACKAGE / folder).rglob("*.py"):
        file = path.relative_to(PACKAGE).with_suffix("")
        for name in imported(path.read_text(), ".".join(["cumulax", *file.parent.parts])):
            yield file, name


def test_every_form_of_import_is_seen():
    text = "import cumulax, os\nfrom .. import plot, Model\ndef f():\n  from .fit.api import fit"
    names = ["__init__", "plot", "__init__", "_tasks.fit.api.fit"]
    assert list(imported(text, "cumulax._tasks")) == names


def test_no_import_runs_up_the_layout():
    entries = {path.relative_to(PACKAGE).with_suffix("").parts[0] for path in PACKAGE.rglob("*.py")}
    assert entries == set(DEPTH), "LAYOUT must place each module"
    layers = ((file, file.parts[0], name.split(".")[0]) for file, name in imports())
    assert [f"{file} imports {b}" for file, a, b in layers if a != b and DEPTH[b] <= DEPTH[a]] == []


def test_the_runtime_knows_no_problem_and_the_kernel_no_runtime():
    assert [name for _, name in imports("_runtime") if name.startswith("_problem")] == []
    allowed = "_runtime.kernel.", "_math.", "_common."
    assert [name for _, name in imports("_runtime/kernel") if not name.startswith(allowed)] == []


LOWERED = "problem", "dynamics", "interval", "pieces", "blocks"


def test_methods_see_only_the_lowered_problem():
    names = {name for _, name in imports("_methods") if name.startswith("_problem")}
    assert {name.split(".")[1] for name in names} <= set(LOWERED)


def test_nothing_below_the_lowering_asks_for_the_kind_of_noise_or_data():
    asking = r'\.kind\b|"(samples|increments|totals)"|isinstance\([^)]*(law|noise|block)|\.discrete'
    files = [*PACKAGE.glob("_methods/**/*.py"), *PACKAGE.glob("_problem/blocks/*.py")]
    files += [PACKAGE / "_problem" / f"{name}.py" for name in LOWERED[:-1]]
    files += [PACKAGE / "_tasks/driver" / f"{name}.py" for name in ("backward", "reporting")]
    assert [path.name for path in files if re.search(asking, path.read_text())] == []


def test_the_tests_folders_mirror_the_layers():
    folders = {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")}
    assert folders - {"release"} <= {name.strip("_") for name in DEPTH}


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
        int(line)
        for line, text in errors
        if re.match('Argument 1 .*expected "AbstractModel"', text)
    }
    first = example.count("\n") + 1
    assert {int(line) for line, _ in errors} == refused, report.stdout
    assert refused == {first, first + 1, first + 2}, report.stdout + report.stderr
