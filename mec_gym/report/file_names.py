"""The names of the files in a folder of results, and which of them may be replaced.

A user's paper may be in the same folder, with a settings.tex or a scores.tex of its own. So our
files with such names begin with a header comment, and only a file with that comment is replaced.
"""

import glob
import os
import re
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path

from ..files.writing import refuse_existing, replace_files

PICTURES = ("png", "pdf")
RESULT_FILES = ("results.csv", "results.json", "table.md", "table.tex", "differences.tex")
PAPER_FILES = ("p_values.tex", "settings.tex", "settings.md", "method.md", "mec-gym.bib")
_MARK = "Written by mec-gym. Delete this line, and --overwrite leaves the file as it is."
_MARKED_SUFFIXES = (".tex", ".md", ".bib")
_FURTHER_PAGE = re.compile(r"(.*)-part\d+\.pdf")


def page_stem(stem: str, number: int) -> str:
    """The name, without a suffix, of one of the figures that a plot is split into."""
    return stem if number == 1 else f"{stem}-part{number}"


def caption_file(stem: str) -> str:
    """The name of a figure's LaTeX file. A user's metric may be named like one of the tables."""
    name = f"{stem}.tex"
    return f"{stem}-figure.tex" if name in (*RESULT_FILES, *PAPER_FILES) else name


def plot_files(folder: Path, stems: Iterable[str]) -> list[str]:
    """The file names of these plots, including any further pages of them that are in `folder`."""
    stems = list(stems)
    for name in glob.glob("*.pdf", root_dir=folder):  # no error if the folder cannot be read
        if (match := _FURTHER_PAGE.fullmatch(name)) and match[1] in stems:
            stems.append(name.removesuffix(".pdf"))
    pictures = [f"{stem}.{kind}" for stem in stems for kind in PICTURES]
    return [*pictures, *map(caption_file, stems)]


def marked(name: str, text: str) -> str:
    """`text` with a header comment, in the syntax of the file `name`, that allows replacing it."""
    return f"<!-- {_MARK} -->\n\n{text}" if name.endswith(".md") else f"% {_MARK}\n{text}"


def _is_users_own(path: Path) -> bool:
    if path.name in RESULT_FILES or path.suffix not in _MARKED_SUFFIXES or not os.path.isfile(path):
        return False
    with path.open("rb") as file:
        return _MARK.encode() not in file.readline(2 * len(_MARK))


def replaceable(folder: Path, names: Iterable[str]) -> list[Path]:
    """The paths of these files, without those that the user has written."""
    return [folder / name for name in names if not _is_users_own(folder / name)]


def write_files(
    folder: Path, contents: Mapping[str, bytes | str], outdated: Iterable[str], overwrite: bool
) -> None:
    """Write all of `contents` and delete the `outdated` files. If that fails, nothing changes.

    A file that the user has written stays as it is, with a warning.
    """
    paths = replaceable(folder, contents)
    refuse_existing(paths, overwrite)
    ours = {path.name: contents[path.name] for path in paths}
    replace_files(folder, ours, [path.name for path in replaceable(folder, outdated)])
    for name in sorted(contents.keys() - ours.keys()):
        warnings.warn(
            f"{folder / name} is your own file, so it was left as it is. For a new one, delete it.",
            stacklevel=1,
        )
