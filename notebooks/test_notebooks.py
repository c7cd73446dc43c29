"""Each notebook runs from top to bottom and draws. Run with `pytest notebooks`.

As a script, this runs the notebooks that it is given, and stores them with their outputs.
"""

import base64
import io
import os
import re
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat
import pytest
from PIL import Image

NO_BARS = {"TQDM_DISABLE": "1", "PYTHONWARNINGS": "ignore:IProgress not found"}

each_notebook = pytest.mark.parametrize(
    "path", sorted(Path(__file__).parent.glob("*.ipynb")), ids=lambda path: path.stem
)


def executed(path):
    notebook = nbformat.read(path, as_version=4)
    client = nbclient.NotebookClient(
        notebook, timeout=900, record_timing=False, coalesce_streams=True
    )
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    with tempfile.TemporaryDirectory() as folder:
        return client.execute(cwd=folder, env=environment | NO_BARS)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def plots(notebook):
    return [output.data for output in outputs(notebook) if "image/png" in output.get("data", {})]


def store(path):
    """With fewer colours in the plots, and no file's name in the warnings."""
    notebook = executed(path)
    for plot in plots(notebook):
        image, smaller = Image.open(io.BytesIO(base64.b64decode(plot["image/png"]))), io.BytesIO()
        image.convert("RGB").quantize(128).save(smaller, "png", optimize=True)
        plot["image/png"] = base64.b64encode(smaller.getvalue()).decode()
    for output in outputs(notebook):
        if output.get("name") == "stderr":
            output.text = re.sub(r"(?m)^\S+\.py:\d+: (.*\n)  .*\n", r"\1", output.text)
    nbformat.write(notebook, path)


@each_notebook
def test_it_runs(path):
    assert plots(executed(path))


@each_notebook
def test_it_is_stored_small_with_the_outputs_of_one_whole_run(path):
    notebook = nbformat.read(path, as_version=4)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert plots(notebook)
    assert path.stat().st_size < 300_000
    assert not re.search(r"\.py:\d", path.read_text("utf-8"))


if __name__ == "__main__":
    for name in sys.argv[1:]:
        store(name)
