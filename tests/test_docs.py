"""The manual's examples. `python` and `sh` blocks run in order; a `text` block is what the one before it prints."""

import re
import shlex

import pytest

import torchmix as tm
from tests.helpers import ROOT
from torchmix.cli.main import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|validation_step)")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
def test_examples_run_and_print_what_the_page_says(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for folder in ("configs", "checkpoints"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    namespace, printed, checked = {}, "", 0
    for language, code in re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.DOTALL):
        if language == "python":
            exec(code, namespace)
        elif language == "sh":
            assert [main(shlex.split(line)[1:]) for line in code.splitlines()] == [0] * code.count("\n")
        elif language == "text":
            assert printed.endswith(code)
            checked += 1
        printed = capsys.readouterr().out
    assert checked


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text()):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings], link


def test_the_api_page_lists_every_export():
    text = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in tm.__all__ if f"`{name}" not in text] == []
