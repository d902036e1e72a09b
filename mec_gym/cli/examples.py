"""`mec-gym examples`."""

import os
from pathlib import Path
from typing import Annotated

from typer import Argument

from ..files.writing import refuse_existing, write_atomically
from . import options


def examples(
    folder: Annotated[Path, Argument(help="The folder to copy them to.")] = Path("examples"),
    overwrite: options.Overwrite = False,
) -> None:
    """Copy the examples to a folder.

    They are tables of users and other data, scenario files, scripts and a notebook.
    """
    wanted = {folder / name: content for name, content in example_files().items()}
    missing = [
        path
        for path, content in wanted.items()
        if not (os.path.isfile(path) and path.read_bytes() == content)
    ]
    refuse_existing(missing, overwrite)
    for path, content in wanted.items():
        if path in missing:
            write_atomically(path, content)
        print(path if path in missing else f"{path} (already there)")


def example_files() -> dict[Path, bytes]:
    """The content of each example, by its path within the examples' folder."""
    package = Path(__file__).parents[1]
    home = package / "examples"
    if not home.is_dir():  # in a git clone, the examples are beside the package
        home = package.parent / "examples"
    files = (path for path in sorted(home.rglob("*")) if path.is_file() and path.suffix != ".pyc")
    return {path.relative_to(home): path.read_bytes() for path in files}
