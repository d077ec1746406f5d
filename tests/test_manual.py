"""The manual's links lead somewhere, and the commands and options that it names exist."""

import re
import subprocess
from pathlib import Path

import pytest
import typer

from flea_cli.main import build_app

ROOT = Path(__file__).parent.parent
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
FENCED = re.compile(r"^```.*?^```", re.MULTILINE | re.DOTALL)
OPTION = re.compile(r"(?<![\w-])--[a-z][a-z-]*")
# Options of Docker, and of our benchmarks, that the manual names on their own.
NOT_OURS = {"--volumes", "--lightgbm"}

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


@pytest.fixture(scope="module")
def options():
    """Each command's options, by the command's name."""
    commands = typer.main.get_command(build_app([])).commands
    return {
        name: {"--help", *(flag for each in command.params for flag in each.opts + each.secondary_opts)}
        for name, command in commands.items()
    }


def anchors(page):
    headings = re.findall(r"^#+ (.+)", FENCED.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    targets = re.findall(r"\]\(([^)\s]+)\)", FENCED.sub("", page.read_text()))
    return [target for target in targets if "://" not in target]


def leads_somewhere(link, page):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    return target.exists() and (not anchor or anchor in anchors(target))


def code(page):
    """Each line of a code block, and each span in backticks."""
    text = page.read_text()
    lines = "\n".join(FENCED.findall(text)).replace("\\\n", " ").splitlines()
    return lines + [" ".join(span.split()) for span in re.findall(r"`([^`]+)`", FENCED.sub("", text))]


@each_page
def test_links_and_anchors_exist(page):
    assert [link for link in links(page) if not leads_somewhere(link, page)] == []


@each_page
def test_commands_and_options_exist(page, options):
    known = set().union(*options.values(), NOT_OURS, {"--version"})
    for snippet in code(page):
        # A command's arguments end where the shell's next command, or a comment, begins.
        for command, arguments in re.findall(r"(?<![\w./-])flea ([a-z]+)\b([^|;&#$]*)", snippet):
            assert command in options, snippet
            assert set(OPTION.findall(arguments)) <= options[command], snippet
        if alone := OPTION.match(snippet):
            assert alone.group() in known, snippet


def test_the_index_lists_every_page():
    index = ROOT / "docs/README.md"
    assert {page.name for page in index.parent.glob("*.md")} == {index.name, *links(index)}


def test_pages_that_the_source_names_exist():
    # tests/release reads the manual of 0.1.0.
    search = ["git", "grep", "-ohE", r"docs/[a-z-]+\.md(#[a-z0-9-]+)?", "--", ".", ":!tests/release"]
    found = subprocess.run(search, cwd=ROOT, capture_output=True, text=True)
    if found.returncode > 1:
        pytest.skip("not a git checkout")
    mentions = set(found.stdout.split())
    assert mentions and [name for name in mentions if not leads_somewhere(name, ROOT / "README.md")] == []
