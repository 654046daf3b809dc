"""Every example in the README and docs/ runs, and every link leads somewhere."""

import inspect
import re
import shlex
from pathlib import Path

import pytest
import typer

import jaxpn
from jaxpn._cli.commands import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_resolve(page, tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    jaxpn.datasets.licorice().write_csv("licorice.csv")
    text, namespace = page.read_text(), {"__name__": "__main__"}
    for language, block in re.findall(r"^```(python|sh)\n(.*?)^```", text, re.M | re.S):
        if language == "python":
            exec(block, namespace)
        for line in block.replace("\\\n", " ").splitlines():
            if language == "sh" and line.startswith("jaxpn "):
                status, printed, errors = command(*shlex.split(line, comments=True)[1:])
                assert status == 0 and printed, errors
    for link, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / link if link else page
        assert target.exists(), link
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.M) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", own.lower()).replace(" ", "-") for own in headings], link


def test_the_reference_names_every_argument_and_flag():
    python, command_line = ((ROOT / "docs" / name).read_text() for name in ("python.md", "command-line.md"))
    for function in (jaxpn.estimate, jaxpn.simulate):
        assert not [name for name in inspect.signature(function).parameters if f"`{name}`" not in python]
    commands = typer.main.get_command(app).commands.values()
    flags = {
        flag for own in commands for option in own.params for flag in option.opts if flag.startswith("--")
    }
    assert not [flag for flag in flags if f"`{flag}" not in command_line]
