"""The manual's examples run, its links lead somewhere, and its reference is complete."""

import inspect
import math
import re
from pathlib import Path

import pytest

import cumulax as cx

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), names)
    assert "cx" in names


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / (name or page.name)
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def written(value):
    """Its signature as the reference has it. Users do not call the classes that have none."""
    if value in (cx.Posterior, cx.Templates, cx.AccuracyWarning, cx.FilterError):
        return ""
    plain = [p.replace(annotation=p.empty) for p in inspect.signature(value).parameters.values()]
    return str(inspect.Signature(plain)).replace("'", '"').replace(str(math.tau), "2π")


def test_the_reference_has_each_public_name_with_its_signature():
    public = [
        f"{module.__name__.replace('cumulax', 'cx')}.{name}{written(getattr(module, name))}"
        for module in (cx, cx.noise, cx.plot)
        for name in module.__all__
        if not inspect.ismodule(getattr(module, name))
    ]
    listed = re.findall(r"^- `(cx\..*?)`", (ROOT / "docs" / "reference.md").read_text(), re.M)
    assert sorted(listed) == sorted(public)


def test_every_table_of_the_benchmarks_is_on_their_page():
    page = (ROOT / "docs" / "benchmarks.md").read_text()
    tables = [
        f"{script.stem}.{name}"
        for script in (ROOT / "benchmarks").glob("*.py")
        for name in re.findall(r"^def (\w+)\(\) -> Table:", script.read_text(), re.M)
    ]
    assert sorted(re.findall(r"^<!-- (\S+) -->\n\|", page, re.M)) == sorted(tables)
