"""What `explain` returns, and how it prints and is saved."""

import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from rich.console import RenderableType

from ...evaluation.policy_results import result_tables
from ...extras import version_of
from ...files.writing import json_text, printable, refuse_existing, replacing
from ...problems.parameters import stored_parameters
from ...tables import Table, percent
from ...tables.html import html_of
from ...tables.maths import NO_FORMULAS
from ...terminal import as_text, progress_bar
from ..file_names import plot_files, replaceable, write_files
from .analysis import Analysis
from .mistakes import (
    EXTRA,
    MISSED,
    OTHER_CHOICE,
    SHARE_TOLERANCE,
    TOO_LARGE,
    TOO_SMALL,
    WORST,
    Finding,
)

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

EXPLANATION_FORMAT = 1
_USERS, _NUMBERS, _PLOTS = "users.csv", "explanation.json", ("mistakes", "worst", "choices")
_ROWS_AT_ONCE = 20_000
# For each kind of mistake: its name in the plural, what it is, and who else could have had it.
_WORDS = {
    EXTRA: ("extra users", "scheduled, but not by {}", "{} leaves out"),
    MISSED: ("missed users", "left out, but scheduled by {}", "{} schedules"),
    OTHER_CHOICE: ("other choices", "scheduled, but not as by {}", "both schedule"),
    TOO_LARGE: ("too large shares", f"over {SHARE_TOLERANCE} above that of {{}}", "both schedule"),
    TOO_SMALL: ("too small shares", f"over {SHARE_TOLERANCE} below that of {{}}", "both schedule"),
}


class Explanation:
    """The result of `explain`, which shows where a policy does worse than its reference.

    You can print it, `plot` it, `save` it, or get a table with `users()`.

    Attributes:
        evaluation: the policy's results, as `evaluate` gives them.
        reference: the results of the optimum, the plan or the rule that it is compared with.
        is_sequential: whether an action affects later frames. No action then counts as a mistake,
            and `extra_users`, `missed_users` and `worst_share` are NaN.
        extra_users: the mean number of users per frame whom only the policy schedules.
        missed_users: the mean number of users per frame whom only the optimum schedules.
        worst_share: the share of the whole loss that is in the worst 5% of the frames.
        mistakes_per_frame: the mean number of users with each kind of mistake.
        findings: a `Finding` for each range of a field in which the mistakes are concentrated, for
            the most frequent kind of mistake first.
        choice_shares: for each choice, its share of the policy's decisions and of the reference's.
    """

    def __init__(self, analysis: Analysis) -> None:
        self._analysis, self.is_sequential = analysis, analysis.is_sequential
        self.evaluation, self.reference = analysis.evaluation, analysis.reference
        self.mistakes_per_frame = analysis.mistakes_per_frame
        self.extra_users = self.mistakes_per_frame.get(EXTRA, math.nan)
        self.missed_users = self.mistakes_per_frame.get(MISSED, math.nan)
        self.worst_share, self.findings = analysis.worst_share, analysis.findings
        self.choice_shares = analysis.choice_shares

    def users(self) -> "pd.DataFrame":
        """A pandas table with a row for each frame and user.

        Its columns are `episode`, `step`, `user`, `action`, `reference_action`, `bits` if the
        problem has any, and the frame's fields in SI units. Unless the problem is sequential, it
        also has each row's `mistake`, which is empty for none, and its `frame_loss`.
        """
        import pandas as pd  # it is slow to import

        rows, shape = self._analysis.rows, self._analysis.actions.shape
        episode, step, user = np.ogrid[tuple(map(slice, shape))]
        columns: dict[str, np.ndarray] = {"episode": episode, "step": step, "user": user}
        kind = np.int64 if self._analysis.config.choices else np.float64
        columns["action"] = self._analysis.actions.astype(kind)
        columns["reference_action"] = self._analysis.reference_actions.astype(kind)
        if rows.bits is not None:
            columns["bits"] = rows.bits
        columns |= rows.fields
        flat = {name: np.broadcast_to(values, shape).flatten() for name, values in columns.items()}
        table = pd.DataFrame(flat, copy=False)
        if not self.is_sequential:
            codes = np.zeros(shape, np.int8)
            for code, mistakes in enumerate(self._analysis.mistakes.values(), 1):
                codes[mistakes.made] = code
            table["mistake"] = pd.Categorical.from_codes(
                codes.ravel(), ["", *self._analysis.mistakes]
            )
            table["frame_loss"] = self._analysis.losses.repeat(shape[-1])
        return table

    def plot(self, name: str | None = None) -> "Figure":
        """A Matplotlib figure, which has an attribute `caption`.

        Args:
            name: "mistakes" for where the mistakes are concentrated, "worst" for the worst frame
                under the policy and under the optimum, or "choices" for the share of each choice.
                A sequential problem has only "choices". The default is the first that there is.
        """
        from .figures import plot  # Matplotlib is slow to import

        return plot(self._analysis, name)

    def to_dict(self) -> dict[str, Any]:
        """The content of explanation.json."""
        content = {
            "format_version": EXPLANATION_FORMAT,
            "version": version_of(),
            "env": self._analysis.config.env_id,
            "parameters": stored_parameters(self._analysis.config),
            "episodes": len(self._analysis.env_seeds),
            "seed": self._analysis.seed,
            "interval_method": self.evaluation.basis.interval_method,
            "reference": self.reference.name,
            "result": self.evaluation.to_dict(),
            "choice_shares": self.choice_shares,
        }
        if self.is_sequential:
            return content
        return content | {
            "mistakes_per_frame": self.mistakes_per_frame,
            "worst_share": self.worst_share,
            "findings": [finding._asdict() for finding in self.findings],
        }

    def save(
        self, folder: str | os.PathLike[str], overwrite: bool = False, progress: bool = False
    ) -> None:
        """Write users.csv, explanation.json and the plots with their captions to `folder`.

        Raises:
            FileExistsError: if the folder has an explanation already, unless `overwrite` is set.
        """
        from ..pages import figure_files  # Matplotlib is slow to import
        from .figures import plot, plot_names

        folder = Path(folder)
        refuse_existing(explanation_files(folder), overwrite)
        contents: dict[str, bytes | str] = {_NUMBERS: json_text(self.to_dict())}
        for name in plot_names(self._analysis):
            contents |= figure_files(name, [plot(self._analysis, name)], NO_FORMULAS)
        table = self.users().assign(format_version=EXPLANATION_FORMAT)
        with (
            replacing(folder / _USERS) as file,
            progress_bar("Writing", len(table), progress) as bar,
        ):
            for first in range(0, len(table), _ROWS_AT_ONCE):
                part = table[first : first + _ROWS_AT_ONCE]
                file.write(part.to_csv(index=False, header=not first).encode())
                bar.advance(len(part))
            file.flush()  # a full disk must show before the other files are replaced
            write_files(folder, contents, plot_files(folder, _PLOTS), overwrite)

    def tables(self) -> list[RenderableType]:
        """The tables and sentences that `print` shows."""
        results = [self.evaluation, self.reference]
        parts = [self._analysis.setting_words, *result_tables(results)]
        if self.evaluation.infeasible_frames == self.evaluation.frames:
            return parts
        return [*parts, *(self._about_choices() if self.is_sequential else self._about_mistakes())]

    def _about_choices(self) -> list[RenderableType]:
        rows = [[name, *(f"{x:.1%}" for x in each)] for name, each in self.choice_shares.items()]
        return [Table(["share of the decisions", self.evaluation.name, self.reference.name], rows)]

    def _about_mistakes(self) -> list[RenderableType]:
        name, reference = printable(str(self.evaluation.name)), self._analysis.reference_words
        if not self._analysis.losses.any():
            return [f"{name} is as good as {reference} in every frame."]
        rows = [
            [f"{_WORDS[kind][0]}: {_WORDS[kind][1].format(reference)}", f"{count:.3g}"]
            for kind, count in self.mistakes_per_frame.items()
        ]
        said = [self._sentence(finding) for finding in self.findings]
        for kind, count in self.mistakes_per_frame.items():
            if count and all(finding.mistake != kind for finding in self.findings):
                said.append(f"No field was found along which the {_WORDS[kind][0]} cluster.")
        losing = _share_text((self._analysis.losses > 0).mean())
        return [
            f"{name} loses against {reference} in {losing} of the frames. The worst {WORST:.0%} of "
            f"the frames account for {_share_text(self.worst_share)} of its loss.",
            Table(["mistake", "per frame"], rows),
            *said,
        ]

    def _sentence(self, finding: Finding) -> str:
        plural, _, others = _WORDS[finding.mistake]
        where = f"where {finding.field} is {self._range_words(finding)}"
        start = f"The {plural} cluster {where}"
        others = others.format(self._analysis.reference_words)
        if finding.is_overlooked:
            start = (
                "That only repeats the policy's own rule. The policy overlooks that many of these "
                f"mistakes occur {where}"
            )
            others = f"it rightly {'schedules' if finding.mistake == EXTRA else 'leaves out'}"
        return (
            f"{start}. That holds for {_share_text(finding.share_of_mistakes)} of them, and for "
            f"{_share_text(finding.share_of_others)} of the other users whom {others}."
        )

    def _range_words(self, finding: Finding) -> str:
        unit, scale = self._analysis.unit_of(finding.field)
        low, high = (f"{end * scale:.4g}" for end in (finding.low, finding.high))
        if math.isinf(finding.low):
            return f"at most {high} {unit}".strip()
        if math.isinf(finding.high):
            return f"at least {low} {unit}".strip()
        return (f"{low} {unit}" if low == high else f"from {low} to {high} {unit}").strip()

    def __str__(self) -> str:
        return as_text(self.tables())

    def _repr_html_(self) -> str:
        return html_of(self.tables())


def explanation_files(folder: Path) -> list[Path]:
    """The files that `Explanation.save` may write or delete."""
    return replaceable(folder, [_USERS, _NUMBERS, *plot_files(folder, _PLOTS)])


def _share_text(share: float) -> str:
    """A percentage that is neither 0% nor 100% unless the share is."""
    return "over 99%" if 0.99 < share < 1 else percent(share)
