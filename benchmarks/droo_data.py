"""Compare the harvest problem with the optima that DROO's authors publish.

Give it the folder `data` of github.com/revenol/DROO, or some of its files.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.io import loadmat

from mec_gym import Frame, allocate_harvest, baselines
from mec_gym.tables import Table
from mec_gym.terminal import show

# Each file's first two weights, which repeat, and the relative accuracy of its rates.
FILES = {
    "data_5.mat": ((1.0, 1.5), 1e-9),
    "data_10.mat": ((1.0, 1.5), 3e-6),
    "data_10_WeightsAlternated.mat": ((1.5, 1.0), 1e-9),
}
HEADINGS = [
    "file",
    "rows",
    "error of the rate",
    "of the charging share",
    "of an upload share",
    "optimum below theirs by",
    "rows on which it is better",
    "by up to",
    "agrees",
]


def compare(path: Path) -> list[str]:
    """A row of the table. Each error is the largest over all frames, and a rate's is relative."""
    weights, accuracy = FILES[path.name]
    data = loadmat(path)
    gains, theirs = data["input_h"], data["output_obj"][:, 0]
    frames = Frame(channel_gain=gains, weight=np.resize(weights, gains.shape[1]))
    allocation = allocate_harvest(frames, data["output_mode"])
    rate_error = np.abs(allocation.objective / theirs - 1).max()
    charge_error = np.abs(allocation.charge_share - data["output_a"][:, 0]).max()
    upload_error = np.abs(allocation.upload_shares - data["output_tau"]).max()
    found = baselines.search_harvest(frames)
    shortfall = max((1 - found.objective / theirs).max(), 0)
    # Against our own rate of their decision, so that their rounding does not count as a win.
    leads = found.objective / allocation.objective - 1
    agrees = found.proved.all() and max(rate_error, shortfall) <= accuracy
    return [
        path.name,
        f"{len(gains):,}",
        *(f"{each:.1e}" for each in (rate_error, charge_error, upload_error, shortfall)),
        f"{np.count_nonzero(leads > 1e-9):,}",
        f"{leads.max():.1e}",
        "yes" if agrees else "NO",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="+", type=Path, help="A folder, or .mat files.")
    files = []
    for path in parser.parse_args().paths:
        files += [path / name for name in FILES] if path.is_dir() else [path]
    for file in files:
        if file.name not in FILES or not file.is_file():
            parser.error(f"{file} is missing, or is none of {', '.join(FILES)}")
    rows = [compare(file) for file in files]
    show(Table(HEADINGS, rows))
    if any(row[-1] != "yes" for row in rows):
        parser.exit(1)


if __name__ == "__main__":
    main()
