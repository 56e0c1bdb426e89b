"""The docs name only what exists: pages, headings, flags and metrics."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
import typer.main

from stream_stlf.cli.main import app

ROOT = Path(__file__).parents[1]
PAGES = sorted([ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("simulators/*.md")])
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    """The file and the anchor of each link into the repository."""
    found = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text())
    return [((page.parent / path).resolve() if path else page, anchor) for path, anchor in found]


def flags(command):
    own = {flag for each in command.params for flag in (*each.opts, *each.secondary_opts)}
    return own.union(*map(flags, getattr(command, "commands", {}).values()))


@each_page
def test_every_link_leads_to_a_file_and_a_heading(page):
    broken = [(file, at) for file, at in links(page) if not file.exists() or (at and at not in anchors(file))]
    assert broken == []


def test_the_readme_links_to_every_page():
    assert set(ROOT.glob("docs/*.md")) <= {file for file, _ in links(ROOT / "README.md")}


def test_every_flag_that_the_docs_name_exists():
    text = "\n".join(page.read_text() for page in PAGES)
    alone = re.findall(r"`(--[a-z-]+[a-z])[` ]", text)
    in_commands = re.findall(r"--[a-z-]+", " ".join(re.findall(r"\bstlf [a-z](?:[^`\n]|(?<=\\)\n)*", text)))
    of_other_programs = {"--build-arg", "--from-literal"}
    assert {*alone, *in_commands} - flags(typer.main.get_command(app)) - of_other_programs == {"--help"}


def test_every_metric_that_the_docs_name_is_in_the_code():
    code = "\n".join(path.read_text() for path in (ROOT / "stream_stlf").rglob("*.py"))
    named = {name for page in PAGES for name in re.findall(r"`stlf_(\w+?)(?:_total)?`", page.read_text())}
    in_a_loop = r"^(fleet|meter)_(?=wape|forecast)|^meters_(?=\w+_limit)|_limit$"
    stems = {re.sub(in_a_loop, "", name) for name in named}
    assert len(stems) > 20
    assert [stem for stem in stems if not re.search(rf'["_]{stem}["{{]', code)] == []


def test_the_readmes_test_command_needs_no_other_extra():
    code = """if True:
        import sys, pytest
        class Absent:
            def find_spec(self, name, *_):
                if name in ("torch", "chronos", "lightgbm"):
                    raise ModuleNotFoundError(name, name=name)
        sys.meta_path.insert(0, Absent())
        sys.exit(pytest.main(["--collect-only", "-qq"]))
    """
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout[-2000:]
