"""Channel gains from a MATLAB file or a table: a row for each frame, and a column for each user."""

import io
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..model.checks import MAX_USERS, whole_number
from .entries import plain_name
from .numbers import MISSING
from .sheets import MAX_TABLE_BYTES, open_sheet
from .table import Table
from .text import read_bytes, warn

GAIN_SUFFIXES = (".mat", ".csv", ".tsv", ".xlsx")
MAX_GAINS = 10_000_000
MAX_TABLE_COLUMNS = 2_000
DEFAULT_VARIABLE = "input_h"
_USUAL_USERS = 30  # the most in DROO's own data
_FRAME_LABELS = ("frame", "step", "slot", "time", "timestamp", "index", "date")
_MATLAB_NUMERIC_CLASS = re.compile(r"double|single|u?int(8|16|32|64)")
_FROM_DECIBELS = "convert them with 10 ** (dB / 10)"

Place = Callable[[int, int], str]  # maps a frame and a user, from 0, to their place in the file


def read_gain_matrix(path: Path, variable: str | None, num_users: int | None) -> np.ndarray:
    """Read and check the gains, of shape (frames, K). The arguments are as in `read_gains`."""
    if num_users is not None:
        whole_number("num_users", num_users, 1, MAX_USERS)
    if path.suffix.lower() == ".mat":
        gains, place = _from_matlab(path, DEFAULT_VARIABLE if variable is None else variable)
    elif variable is not None:
        raise ValueError(f"variable is only for a .mat file, and {path} is read as a table")
    else:
        gains, place = _from_table(path)
    _check_shape(path, gains, num_users)
    _check_values(gains, place)
    return gains


def _from_matlab(path: Path, variable: str) -> tuple[np.ndarray, Place]:
    from scipy.io import loadmat, whosmat  # SciPy is slow to import

    data = read_bytes(path, MAX_TABLE_BYTES)
    if data.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise ValueError(
            f"{path} is in MATLAB's v7.3 format (HDF5), which is not read. Save it again with "
            f"save('gains.mat', '{variable}', '-v7')."
        )
    try:
        listed = {name: (shape, kind) for name, shape, kind in whosmat(io.BytesIO(data))}
    except Exception as error:  # SciPy raises many kinds for a damaged file
        raise _unreadable(path, error) from None
    if variable not in listed:
        raise ValueError(
            f"{path} has no variable {variable!r}. It has: {', '.join(listed) or 'none'}. Name "
            "the matrix of gains with read_gains(path, variable=...)."
        )
    shape, kind = listed[variable]
    if not _MATLAB_NUMERIC_CLASS.fullmatch(kind) or len(shape) != 2 or 0 in shape:
        raise ValueError(
            f"{path}: {variable} must be a matrix of numbers, with a row for each frame and a "
            f"column for each user, but it is a {kind} array of shape {shape}"
        )
    if shape[0] * shape[1] > MAX_GAINS:
        raise ValueError(f"{path}: {variable} has shape {shape}. The limit is {MAX_GAINS:,} gains.")
    try:
        gains = loadmat(io.BytesIO(data), variable_names=[variable])[variable]
    except Exception as error:
        raise _unreadable(path, error) from None
    if np.iscomplexobj(gains):
        raise ValueError(f"{path}: {variable} is complex. Save the power gains, abs(h).^2.")
    return gains.astype(float), lambda frame, user: f"{path}, {variable}({frame + 1}, {user + 1})"


def _unreadable(path: Path, error: Exception) -> ValueError:
    return ValueError(f"{path} is damaged, or is not a MATLAB file of version 4 to 7: {error}")


def _from_table(path: Path) -> tuple[np.ndarray, Place]:
    sheet = open_sheet(path, lambda entries: 0, None)
    if sheet.width > MAX_TABLE_COLUMNS:
        raise ValueError(
            f"{path} has more than {MAX_TABLE_COLUMNS:,} columns, so it is probably transposed. "
            "Give it a row for each frame. For so many users, use a .mat file."
        )
    keys = list(range(1, sheet.width + 1))
    if sheet.has_header:
        names = [plain_name(entry.split("(")[0].split("[")[0]) for entry in sheet.layout.header]
        keys = [key for key in keys if names[key - 1] not in _FRAME_LABELS] or keys
    # Reading as decibels lets a dB unit and negative numbers through, to get clearer errors later.
    table = Table(path, dict.fromkeys(keys, "decibels"), keys, MAX_GAINS // len(keys), sheet=sheet)
    for key in keys:
        if table.columns[key].unit:
            raise ValueError(f"{table.where(key)}: the gains are in dB, so {_FROM_DECIBELS}")
    for key in list(keys):
        if len(keys) > 1 and _holds_only_words(table, key):
            warn(f"{table.where(key)}: it contains no numbers, so it is left out.")
            keys.remove(key)
    _warn_if_out_of_order(path, [table.columns[key].header for key in keys])
    gains = np.column_stack([table.numbers(key) for key in keys])
    if len(keys) > 1 and _are_row_numbers(gains[:, 0]):
        gains, keys = gains[:, 1:], keys[1:]
    return gains, lambda frame, user: table.where(keys[user], table.row_numbers[frame])


def _holds_only_words(table: Table, key: int) -> bool:
    """Whether a column contains only remarks, that is, some text and no digit."""
    has_text = False
    for entry in table.columns[key]:
        text = "" if entry is None else str(entry).strip()
        if re.search(r"\d", text):
            return False
        has_text |= text.lower() not in MISSING
    return has_text


def _warn_if_out_of_order(path: Path, headers: list[str]) -> None:
    """Warn about headers such as h2, h1, since users get their weights by column position."""
    matches = [re.search(r"\d{1,9}$", header) for header in headers]
    numbers = [int(match[0]) for match in matches if match]
    if len(numbers) == len(headers) and numbers != sorted(numbers):
        warn(f"{path}: the users are taken from left to right, not by the numbers in the header.")


def _are_row_numbers(values: np.ndarray) -> bool:
    """Whether the values count up by 1 from a whole number, like the index that pandas writes."""
    return len(values) > 1 and float(values[0]).is_integer() and bool((np.diff(values) == 1).all())


def _check_shape(path: Path, gains: np.ndarray, num_users: int | None) -> None:
    frames, users = gains.shape
    shape = f"{path} has {frames:,} row(s) and {users:,} column(s)"
    if num_users is None and users > max(frames, _USUAL_USERS):
        raise ValueError(
            f"{shape}, so it is probably transposed. Give it a row for each frame and a column for "
            f"each user. If it is right as it is, use read_gains(path, num_users={users})."
        )
    if num_users not in (None, users):
        hint = " Is it transposed?" if frames == num_users else ""
        raise ValueError(f"{shape}, one for each user, but num_users is {num_users:,}.{hint}")


def _check_values(gains: np.ndarray, place: Place) -> None:
    is_valid = (gains >= 0) & (gains <= 1)
    if is_valid.all():
        return
    frame, user = np.argwhere(~is_valid)[0].tolist()
    gain, where = gains[frame, user], place(frame, user)
    if np.isnan(gain):
        raise ValueError(f"{where}: the gain is missing")
    if (gains < 0).mean() > 0.5:
        raise ValueError(f"{where}: gains such as {gain:g} look like dB, so {_FROM_DECIBELS}")
    if gain < 0:
        raise ValueError(f"{where}: the gain {gain:g} is negative")
    raise ValueError(
        f"{where}: the gain {gain:g} is above 1, but it must be the ratio of received to sent "
        "power. If these are losses in dB, convert them with 10 ** (-dB / 10)."
    )
