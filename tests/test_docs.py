"""Run the examples of the README and the docs, page by page."""

import importlib
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SITE_ONLY = ("index.md", "contributing.md")
MANUAL = [page for page in sorted(ROOT.glob("docs/*.md")) if page.name not in SITE_ONLY]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *MANUAL]
BLOCK = re.compile(r"(<!-- (.*?) -->\n)?```(\w+)\n(.*?)```", re.DOTALL)
PICTURE = re.compile(r"!\[.*?\]\(\S*?images/(.*?)\)")
SCORING = ["--episodes", "2", "--episode-length", "5"]
# Later flags win, so these shrink the work without changing the command.
SHRINK = {
    "train": ["--steps", "100", *SCORING],
    "sweep": ["--steps", "100", "--jobs", "1", *SCORING],
    "evaluate": SCORING,
    "explain": SCORING,
    "benchmark": SCORING,
    "reproduce": ["--realisations", "2"],
    "solve": [],
    "export": SCORING,
    "calibrate": [],
    "list": [],
    "examples": [],
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:No schedule can meet")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(cli, page, own_ids):
    run_page(cli, page)
    for note, picture in pictures(page):
        assert note.startswith("not run") or Path(picture).is_file()


def test_the_recipes_for_a_new_problem_are_short_and_use_public_names():
    blocks = BLOCK.findall((ROOT / "docs/new-problem.md").read_text(encoding="utf-8"))
    recipes = [code for _, note, _, code in blocks if note.startswith("file: ")]
    assert len(recipes) == 4 and max(len(code.splitlines()) for code in recipes) <= 25
    for code in recipes:
        assert not re.search(r"\b_\w", code)
        for module, names in re.findall(r"from (mec_gym\S*) import (.*)", code):
            assert set(names.split(", ")) <= set(dir(importlib.import_module(module)))
            assert module.count(".") <= 1


def pictures(page):
    """Each picture as the file that the example above it writes, with that example's note."""
    pieces = BLOCK.split(page.read_text(encoding="utf-8"))
    assert PICTURE.findall(pieces[0]) == [], "no command stands above it"
    for note, prose in zip(pieces[2::5], pieces[5::5], strict=True):
        yield from ((note or "", name) for name in PICTURE.findall(prose))


def shrunk(code, note):
    """A note "tested with: STEPS = 2" stands in for the example's own line `STEPS = ...`."""
    if "tested with: " in note:
        line = note.partition("tested with: ")[2]
        code, count = re.subn(rf"(?m)^{line.partition(' = ')[0]} = .*", line, code)
        assert count == 1, note
    return code


def run_page(cli, page, clients=False):
    """Examples whose note starts with "clients" need that extra: `make test-clients` runs them."""
    shutil.copytree(ROOT / "examples", "examples")
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "example"}
    for _, note, language, code in BLOCK.findall(text):
        if note.startswith("file: "):
            Path(note.removeprefix("file: ")).write_text(code)
        elif note.startswith("not run") or (note.startswith("clients") and not clients):
            continue
        elif language == "python":
            exec(compile(shrunk(code, note), page.name, "exec"), namespace)
        elif language == "sh":
            for line in code.splitlines():
                words = shlex.split(line, comments=True)
                if words[:1] == ["mec-gym"]:
                    # An episode of tasks must be longer than their deadline.
                    longer = ["--episode-length", "14"] if "MecTasks" in line else []
                    cli(*words[1:], *SHRINK[words[1]], *longer)
                elif note.startswith("clients") and words:
                    subprocess.run([sys.executable, *words[1:]], check=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_can_be_pasted_into_the_shells_of_windows(page):
    for _, _, language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        assert language != "sh" or not re.search(r"(?m)\\$|^[^#\n]*'", code), code


def anchors(page):
    text = BLOCK.sub("", page.read_text(encoding="utf-8"))
    headings = re.findall(r"(?m)^#+ (.*)", text)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_links_resolve_and_the_readme_lists_every_page():
    broken, listed = [], set()
    for page in PAGES:
        text = BLOCK.sub("", page.read_text(encoding="utf-8"))
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
            listed |= {target} if page.name == "README.md" else set()
    assert broken == [] and set(PAGES[1:]) <= listed


def test_each_picture_stands_once():
    images = ROOT / "docs/images"
    stored = [path.relative_to(images).as_posix() for path in images.rglob("*.*")]
    assert sorted(name for page in PAGES for _, name in pictures(page)) == sorted(stored)
