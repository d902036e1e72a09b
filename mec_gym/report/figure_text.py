"""Prepare users' labels for a figure: wrap them, keep them distinct, and set fonts and formulas."""

import math
import textwrap
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

from ..files.writing import printable
from ..tables.maths import NO_FORMULAS, Formulas, is_placeholder

FONT = "DejaVu Sans"  # Matplotlib's own
_MOST_LINES = 4
_LETTERS_PER_INCH, _HANDLE_LETTERS = 18, 6  # in a legend
_NO_FONT = (
    "No installed font has the letter {letter}, so plots show such letters as their codes, like "
    "{code}. For Chinese, Japanese and Korean, install the font WenQuanYi Micro Hei (on Debian and "
    "Ubuntu, the package fonts-wqy-microhei). For another script, install its Noto Sans font. Then "
    "delete the files fontlist-*.json in {cache}, so that Matplotlib finds it."
)


class FigureText:
    """Prepares the texts of a plot. Call `apply_fonts` on each figure once it has its texts."""

    def __init__(self, formulas: Formulas = NO_FORMULAS) -> None:
        self._formulas = formulas
        self._with_formulas: set[str] = set()
        self._missing: set[str] = set()

    def wrapped(self, text: str, width: int) -> str:
        """Wrap the text to `width` letters per line. Of too many lines, the middle ones are cut."""
        padded = "".join(
            x.ljust(_letter_width(x), "\0") for x in self._formulas.with_placeholders(text)
        )
        lines = [line.replace("\0", "") for line in textwrap.wrap(padded, width)]
        lines = ["".join(map(self._drawable, line)) for line in lines if line]
        if len(lines) > _MOST_LINES:
            lines[_MOST_LINES // 2 : -_MOST_LINES // 2] = []
            lines[_MOST_LINES // 2 - 1] += "\u2026"
        shown = "\n".join(lines)
        if any(map(is_placeholder, shown)):
            shown = self._formulas.with_formulas(shown.replace("$", r"\$"))
            self._with_formulas.add(shown)
        return shown

    def wrapped_distinct(self, texts: Iterable[str], width: int) -> list[str]:
        """Wrap each text. Texts that then look the same get their position as a prefix."""
        shown = [self.wrapped(text, width) for text in texts]
        counts = Counter(shown)
        for index, text in enumerate(shown):
            if counts[text] > 1:
                shown[index] = f"({index + 1}) {text}"
            if text in self._with_formulas:
                self._with_formulas.add(shown[index])
        return shown

    def _drawable(self, letter: str) -> str:
        if is_placeholder(letter) or _font_with(letter):
            return letter
        self._missing.add(letter)
        return _code_of(letter)

    def add_legend(self, figure: Figure, lines: Mapping[str, Any]) -> None:
        """Put a legend below the axes, where it hides nothing. The figure grows by its height."""
        labels = self.wrapped_distinct(lines, 50)
        legend = figure.legend(
            list(lines.values()),
            ["line"] * len(lines),  # a label that starts with _ would be dropped
            loc="outside lower center",
            ncols=_legend_columns(labels, figure.get_figwidth()),
            frameon=False,
            columnspacing=0.8,
            handletextpad=0.4,
            borderpad=0,
        )
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set_text(label)
            self._set_font(text)
        inches = legend.get_window_extent().height / figure.dpi
        figure.set_figheight(figure.get_figheight() + inches)

    def apply_fonts(self, figure: Figure) -> None:
        """Give each text its fonts, and warn of letters that no font has."""
        for axes in figure.axes:  # ticks are made on first use, and take the style of that time
            axes.get_xticklabels(), axes.get_yticklabels()
        for text in figure.findobj(Text):
            self._set_font(text)
        if self._missing:
            letter, cache = min(self._missing), mpl.get_cachedir()
            note = _NO_FONT.format(letter=letter, code=_code_of(letter), cache=cache)
            warnings.warn(note, stacklevel=1)

    def _set_font(self, text: Text) -> None:
        words = text.get_text()
        others = sorted({_font_with(letter) or FONT for letter in printable(words)} - {FONT})
        if words in self._with_formulas:  # such a text is drawn in its first font alone
            text.set(parse_math=True, fontfamily=[*others, FONT])
        elif others:
            text.set_fontfamily([FONT, *others])


def _legend_columns(labels: list[str], inches: float) -> int:
    """The number of legend columns that gives the fewest rows within a width of `inches`."""
    widths = [max(map(_letters_wide, label.split("\n"))) + _HANDLE_LETTERS for label in labels]
    for rows in range(1, len(labels)):
        columns = math.ceil(len(labels) / rows)
        if sum(map(max, np.array_split(widths, columns))) <= _LETTERS_PER_INCH * inches:
            return columns
    return 1


def _letters_wide(text: str) -> int:
    """The width of a text, in which a capital counts for a little more."""
    return sum(map(_letter_width, text)) + sum(map(str.isupper, text)) // 3


def _letter_width(letter: str) -> int:
    """A letter's width in Latin letters. A Chinese one counts 2, one without a font as its code."""
    if not is_placeholder(letter) and not _font_with(letter):
        return len(_code_of(letter))
    return 2 if unicodedata.east_asian_width(letter) in "WF" else 1


def _code_of(letter: str) -> str:
    return f"(U+{ord(letter):04X})"


@cache
def _font_with(letter: str) -> str | None:
    installed = {
        font.name: font.fname
        for font in font_manager.fontManager.ttflist
        if (font.weight, font.style, font.stretch) == (400, "normal", "normal")
        and not font.name.startswith(("Last Resort", "cm", "STIXNonUni"))  # these have symbols only
    }
    for name in (FONT, *sorted(installed)):
        font = font_manager.get_font(installed[name])
        if font.scalable and font.get_char_index(ord(letter)):
            return name
    return None
