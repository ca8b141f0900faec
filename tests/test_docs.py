"""Every example in the manual runs, and the reference names everything public."""

import re

import examples
import pytest
from helpers import ROOT

import geejax

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def anchors(page):
    headings = re.findall(r"^#+ (.+)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.docs
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page(page):
    text = page.read_text("utf-8")
    assert examples.run(page) >= text.count("```python")
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", text):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_the_reference_names_everything_public():
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    members = [name for own in (geejax.Fit, geejax.BatchFit, geejax.Study) for name in dir(own)]
    names = {*geejax.__all__, *members, *geejax.gee.__kwdefaults__} - {"analyses", "reps", "seed"}
    assert not [name for name in names if name[0] != "_" and not re.search(rf"`\.?{name}\b", text)]
