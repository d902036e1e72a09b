"""Train the shipped policies again from their stored settings. `make pretrained` runs this."""

import argparse
from pathlib import Path

from ..extras import require_extra
from ..files.writing import write_atomically
from .runs.folder import GRAPH, SETTINGS, WEIGHTS, RunFolder
from .runs.trained_weights import FOLDER, shipped_problems


def rebuild(shipped: Path, work: Path, progress: bool = False) -> bool:
    """Train the run in `shipped` again in the folder `work`, and replace it with the result.

    A stopped rebuild resumes from its checkpoint. Returns whether the weights have changed.
    """
    from .exporting import export_graph
    from .training import train

    train(RunFolder(shipped).settings(), work, resume=True, progress=progress, baselines=[])
    weights = shipped / WEIGHTS
    changed = not weights.exists() or weights.read_bytes() != (work / WEIGHTS).read_bytes()
    for name in (WEIGHTS, SETTINGS):
        write_atomically(shipped / name, (work / name).read_bytes())
    if changed or not (shipped / GRAPH).exists():
        export_graph(shipped)
    return changed


def main() -> None:
    """The command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    names = shipped_problems()
    parser.add_argument("--only", nargs="+", choices=names, default=names, help="Default: all.")
    parser.add_argument(
        "--out", type=Path, default=Path("runs/pretrained"), help="The folder of the new runs."
    )
    arguments = parser.parse_args()
    try:
        require_extra("train")
        require_extra("export")
        for name in arguments.only:
            work = arguments.out / name
            if RunFolder(work).finished:
                print(f"{name}: taking the finished run in {work}. Delete it to train again.")
            changed = rebuild(FOLDER / name, work, progress=True)
            print(f"{name}: {'replaced' if changed else 'the same as'} {FOLDER / name / WEIGHTS}")
    except KeyboardInterrupt:
        parser.exit(130, "Stopped. Repeat the command to resume.\n")
    except (ImportError, OSError, ValueError) as error:
        parser.exit(1, f"Error: {error}\n")


if __name__ == "__main__":
    main()
