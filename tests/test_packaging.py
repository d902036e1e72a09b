"""Build the package as a user's pip would, from a copy that has no symlinks."""

import os
import re
import shutil
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import pytest

from mec_gym.cli.examples import example_files

ROOT = Path(__file__).parents[1]
SHIPPED = ("mec_gym", "agents", "baselines", "examples")
FOR_TESTS = ("tests", "docs", "benchmarks")
GENERATED = {"__pycache__", "_build", ".ipynb_checkpoints"}


def files_in(root, folders):
    """os.walk follows no link, and a link's stand-in has no suffix."""
    return {
        Path(folder, name).relative_to(root).as_posix()
        for top in folders
        for folder, _, names in os.walk(root / top)
        for name in names
        if not GENERATED & set(Path(folder).parts) and Path(name).suffix
    }


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """The clone, the sdist and the wheel that was built from that sdist."""
    clone = tmp_path_factory.mktemp("clone")
    top = [path.name for path in ROOT.iterdir() if path.is_file()]
    for name in [*top, *files_in(ROOT, SHIPPED + FOR_TESTS)]:
        (clone / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(ROOT / name, clone / name)
    for name in ("agents", "baselines"):
        (clone / "mec_gym" / name).write_text(f"../{name}")  # as git leaves it on Windows
    command = [sys.executable, "-m", "build", "--no-isolation"]
    done = subprocess.run(command, cwd=clone, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return clone, next(clone.glob("dist/*.tar.gz")), next(clone.glob("dist/*.whl"))


@pytest.mark.slow
def test_the_wheel_holds_every_file_of_the_package_and_nothing_else(built):
    clone, _, wheel = built
    with zipfile.ZipFile(wheel) as archive:
        names = {name for name in archive.namelist() if ".dist-info/" not in name}
    source = files_in(clone, SHIPPED)
    assert names == {"mec_gym/" + name.removeprefix("mec_gym/") for name in source}


def test_the_sdist_holds_what_its_tests_need(built):
    clone, sdist, _ = built
    with tarfile.open(sdist) as archive:
        names = {name.partition("/")[2] for name in archive.getnames()}
    top = {"train.py", "CITATION.cff", "CONTRIBUTING.md", "Makefile"}
    assert names >= files_in(clone, SHIPPED + FOR_TESTS) | top


def test_the_citation_has_the_version_of_the_package(built):
    (version,) = re.findall(r"(?m)^version: (.*)", (ROOT / "CITATION.cff").read_text("utf-8"))
    assert built[2].name.startswith(f"mec_gym-{version}-")


@pytest.mark.slow
def test_an_installed_user_gets_the_examples(built, tmp_path):
    shutil.unpack_archive(built[2], tmp_path / "site", "zip")
    env = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    subprocess.run([sys.executable, "-m", "mec_gym", "examples"], cwd=tmp_path, env=env, check=True)
    assert files_in(tmp_path, ["examples"]) == files_in(ROOT, ["examples"])


def test_examples_never_replace_an_edited_file_unasked(cli):
    cli("examples", "mine")
    assert "already there" in cli("examples", "mine").out
    edited = Path("mine/users.csv")
    edited.write_text("edited")
    assert "--overwrite" in cli("examples", "mine", code=1).err
    assert edited.read_text() == "edited"
    cli("examples", "mine", "--overwrite")
    assert edited.read_bytes() == example_files()[Path("users.csv")]
