"""The manual's links lead somewhere, and its commands and options exist."""

import re
from pathlib import Path

import pytest
import typer

from ebitflow.cli import app

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.+)", prose(page), flags=re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_links_lead_to_files_and_headings(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_the_readme_lists_every_page():
    assert {f"docs/{page.name}" for page in PAGES[1:]} <= set(
        re.findall(r"docs/\w+\.md", PAGES[0].read_text())
    )


@each_page
def test_commands_have_the_options_that_are_shown(page):
    shown = r"(?:^|`|; do |\.venv/bin/)ebitflow ((?:[a-z]|--)[^`#|;\n]*)"
    for block in re.findall(r"```sh\n(.*?)```", page.read_text(), flags=re.DOTALL) + re.findall(
        r"`[^`]+`", prose(page)
    ):
        for line in re.findall(shown, block, flags=re.MULTILINE):
            command, words = typer.main.get_command(app), line.split()
            while words and not words[0].startswith("-") and hasattr(command, "commands"):
                command = command.commands[words.pop(0)]
            options = {name for parameter in command.params for name in parameter.opts}
            assert {word for word in words if word.startswith("--")} <= options | {"--help"}, line
