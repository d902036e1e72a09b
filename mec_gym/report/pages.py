"""Lay out a plot as figures that fit a paper's column or page, and make their files."""

import math
from collections.abc import Mapping, Sequence
from string import Template
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..drawing.canvas import Plot, file_content
from ..extras import version_of
from ..tables.latex_text import running_text
from ..tables.maths import Formulas
from .figure_text import FigureText
from .file_names import PICTURES, caption_file, marked, page_stem
from .style import COLUMN_INCHES

_MOST_COLUMNS, _MOST_ROWS = 2, 3  # of panels on a page
_MOST_INCHES = 6.0  # of rows on a page. The legend and the caption need room too.
# \CurrentFilePath is the folder of the file that is being read, so the folder may be moved.
_FIGURE = r"""% Needs \usepackage{graphicx}. Use \input{FOLDER/$stem} and \ref{fig:FOLDER/$stem}.
\begin{$float}[tp]
\centering
\providecommand{\CurrentFilePath}{}
\edef\folder{\if\relax\CurrentFilePath\relax\else\CurrentFilePath/\fi}
\includegraphics[width=\ifdim\linewidth<$width\linewidth\else $width\fi]{\folder $stem.pdf}
\caption{$caption}
\label{fig:\folder $stem}
\end{$float}
"""


class Pages(FigureText):
    """Makes the figures of one plot. Use it within `paper_style`.

    Args:
        formulas: the formulas to typeset in labels.
        may_split: whether a plot that is too tall for a page continues in further figures.
    """

    def __init__(self, formulas: Formulas, may_split: bool) -> None:
        super().__init__(formulas)
        self._may_split = may_split
        self._figures: list[Plot] = []

    def new_figure(self, height: float, columns: int = 1) -> Plot:
        """Add a figure, as wide as one or two columns of a paper."""
        self._figures.append(Plot(figsize=(COLUMN_INCHES * columns, height)))
        return self._figures[-1]

    def panels(self, count: int, share_y: bool = True) -> list[Axes]:
        """Create `count` Matplotlib axes, in one or two columns."""
        panels: list[Axes] = []
        pages = math.ceil(count / (_MOST_COLUMNS * _MOST_ROWS)) if self._may_split else 1
        for on_page in map(len, np.array_split(range(count), pages)):
            columns = 1 if count <= _MOST_ROWS else _MOST_COLUMNS
            rows = math.ceil(on_page / columns)
            figure = self.new_figure(0.4 + 2.0 * rows, columns)
            for number in range(1, on_page + 1):
                first = figure.axes[0] if share_y and figure.axes else None
                panels.append(figure.add_subplot(rows, columns, number, sharey=first))
        return panels

    def rows(self, inches: np.ndarray) -> list[tuple[Axes, np.ndarray]]:
        """Split rows of these heights into pages, and return each page's axes and row indices."""
        per_page = max(int(_MOST_INCHES // inches.max()), 1) if self._may_split else len(inches)
        pages = np.array_split(np.arange(len(inches)), math.ceil(len(inches) / per_page))
        return [(self.new_figure(0.55 + inches[rows].sum()).add_subplot(), rows) for rows in pages]

    def completed_figures(self, lines: Mapping[str, Any], caption: Sequence[str]) -> list[Plot]:
        """The figures, each with a legend of `lines`, and with these sentences as its caption."""
        for number, figure in enumerate(self._figures, 1):
            if lines:
                self.add_legend(figure, lines)
            self.apply_fonts(figure)
            part = f"Part {number} of {len(self._figures)}." if self._figures[1:] else ""
            made_with = f"Made with mec-gym {version_of()}."
            figure.caption = " ".join(filter(None, [*caption, part, made_with]))
        return self._figures


def figure_files(stem: str, figures: Sequence[Plot], formulas: Formulas) -> dict[str, bytes | str]:
    """The files of these figures by name: PNG, PDF, and LaTeX that includes the caption."""
    files: dict[str, bytes | str] = {}
    for number, figure in enumerate(figures, 1):
        name = page_stem(stem, number)
        files |= {f"{name}.{kind}": file_content(figure, kind, dpi=300) for kind in PICTURES}
        inches = figure.get_figwidth()
        text = Template(_FIGURE).substitute(
            float="figure*" if inches > COLUMN_INCHES else "figure",
            width=f"{inches:g}in",
            stem=name,
            caption=running_text(figure.caption, formulas),
        )
        files[caption_file(name)] = marked(caption_file(name), text)
    return files
