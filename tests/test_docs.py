"""Run the examples of the README and the docs, and hold their tables against the code."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import nbclient
import nbformat
import pytest

import mec_gym
from mec_gym.problems import PROBLEMS, all_keywords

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
    "benchmark": SCORING,
    "reproduce": ["--realisations", "2"],
    "solve": [],
    "export": SCORING,
    "list": [],
    "examples": [],
}


@pytest.mark.filterwarnings("ignore:No schedule can meet")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(cli, page, own_ids):
    run_page(cli, page)
    for note, picture in pictures(page):
        assert note.startswith("not run") or Path(picture).is_file()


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
            for line in code.replace("\\\n", "").splitlines():
                words = shlex.split(line, comments=True)
                if words[:1] == ["mec-gym"]:
                    cli(*words[1:], *SHRINK[words[1]])
                elif note.startswith("clients") and words:
                    subprocess.run([sys.executable, *words[1:]], check=True)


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


def test_the_notebook_learns_and_draws_a_figure(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")  # a notebook has a backend of its own
    notebook = nbformat.read(ROOT / "examples/quickstart.ipynb", as_version=4)
    check = 'assert results[2]["fastest_five"].score < 0.9 < results[2]["learned"].score'
    notebook.cells.append(nbformat.v4.new_code_cell(check))
    nbclient.execute(notebook, cwd=tmp_path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 1
    assert [output for output in outputs if output.get("name") == "stderr"] == []


def table(page, *header):
    """The rows of the table whose header starts with these cells, each as a list of cells."""
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    lines = text[text.index(f"| {' | '.join(header)} |") :].partition("\n\n")[0].splitlines()
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines if "---" not in line]


def names(text):
    return re.findall(r"`(.*?)`", text)


FIRST_ID = {name: next(iter(problem.env_ids)) for name, problem in PROBLEMS.items()}


def test_the_tables_of_keywords_have_each_one_with_its_defaults():
    (_, _, *problems), *rows = table("envs.md", "keyword", "meaning")
    assert set(problems) == set(FIRST_ID)
    for keyword, _, *defaults in rows:
        for problem, default in zip(problems, defaults, strict=True):
            values = gym.make(FIRST_ID[problem]).unwrapped.config.values
            assert values.get(*names(keyword)) == (None if default == "-" else float(default))
    further = [name for row in table("envs.md", "on", "keywords") for name in names(row[1])]
    listed = further + [name for row in rows for name in names(row[0])]
    assert sorted(listed) == sorted([*all_keywords(), "render_mode"])


def count(frame, schedule):
    return schedule.sum(-1) + 1.0


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("env_id", mec_gym.ENV_IDS)
def test_a_keyword_is_taken_just_where_its_table_says(env_id):
    config = gym.make(env_id).unwrapped.config
    network = config.objective == "network"
    words = {"every id", "the network" if network else "one server", config.objective}
    words.add(f"`{config['scenario']}`")
    values = {"scenario": config["scenario"], "render_mode": "ansi", "utility": count}
    values |= {"farthest": 200, "task_bits": 1e5}
    for where, keywords in table("envs.md", "on", "keywords")[1:]:
        for name in names(keywords):
            keyword = {name: values.get(name, 1)}
            if words & set(re.split(", | and ", where)):
                gym.make(env_id, **keyword)
            else:
                with pytest.raises(ValueError, match=name):
                    gym.make(env_id, **keyword)


@pytest.mark.parametrize("problem", FIRST_ID)
def test_features_are_listed_in_their_order_and_explained(problem):
    page, heading = ("network.md", "The env") if problem == "network" else ("envs.md", problem)
    section = (ROOT / "docs" / page).read_text("utf-8").partition(f"## {heading.capitalize()}\n")[2]
    listed = names(re.search(r"\*\*Features:\*\*([^.]*)", section)[1])
    assert tuple(listed) == PROBLEMS[problem].feature_names
    rows = table("envs.md", "feature") + table(page, "feature")
    assert set(listed) <= {name for row in rows for name in names(row[0])}


def test_the_tables_of_metrics_have_just_what_results_hold():
    settings = {name: (env_id, {}) for name, env_id in FIRST_ID.items()}
    for label, users in (("up to 16 users", 3), ("past 16 users", 17)):
        settings[f"a utility {label}"] = ("MecRate-v0", {"utility": count, "num_users": users})
    stated = {
        label: names(metrics)
        for labels, metrics, _ in table("results.md", "problem", "metrics")[1:]
        for label in labels.split(", ")
    }
    assert stated.keys() == settings.keys()
    keys = set()
    for label, (env_id, keywords) in settings.items():
        policies = {"seeds": ["all", "random"]} | ({} if keywords else {"ours": "pretrained"})
        results = mec_gym.benchmark(policies, env_id, episodes=2, episode_length=3, **keywords)
        result = results[0].results[0]
        assert stated[label][0] == result.main_metric
        assert sorted(stated[label]) == sorted(result.metrics), label
        keys |= {key for row in results[0].rows() + results[0].seed_rows() for key in row}
    suffixes = re.findall(r"_(?:low|high|difference|iqm)\b", " ".join(keys))
    stems = {re.sub(r"(_low|_high|_difference|_iqm)+$", "", key) for key in keys} - {"policy"}
    explained = [name for row in table("results.md", "key", "meaning") for name in names(row[0])]
    assert sorted(explained) == sorted(stems | {f"*{suffix}" for suffix in suffixes})
