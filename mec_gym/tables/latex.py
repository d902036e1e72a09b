"""Tables as LaTeX that needs only booktabs, and in which users' names stay text."""

import re
import textwrap
import unicodedata

from ..files.writing import printable
from . import Cell, Table

# In points: the line of `article`, the widest name, the room beside a cell, and a mean letter.
_PAGE_POINTS, _NAME_POINTS, _PADDING, _LETTER, _SMALL_LETTER = 345, 115, 3, 4.2, 3.2
_SPECIAL = {
    **{letter: "\\" + letter for letter in "_&%$#{}"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "`": r"\`{}",
    # At the start of a row these two would be arguments of the \\ before it.
    "[": "{[}",
    "*": "{*}",
    "\u2013": "--",
    "\u2014": "---",
    "\u00b5": r"$\mu$",
    "\u00b1": r"$\pm$",
    "\u00d7": r"$\times$",
    "\u2264": r"$\leq$",
    "\u2265": r"$\geq$",
}
# What pdfLaTeX sets with no package: letters with these accents, and these further letters.
_ACCENTS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"
_LETTERS = "\u00df\u00e6\u00c6\u00f8\u00d8\u0153\u0152\u0142\u0141\u0131"
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma \
tau upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
_SPECIAL |= {
    unicodedata.lookup(
        f"GREEK {'SMALL' if name.islower() else 'CAPITAL'} LETTER {name.replace('mbda', 'mda')}"
    ): f"$\\{name}$"
    for name in _GREEK.split()
}


def escape(text: str) -> str:
    """`text` as LaTeX that shows just that.

    A letter that pdfLaTeX has no font for shows there as its code, and as itself in XeLaTeX and
    LuaLaTeX.
    """
    parts = re.split("(?<=-)(?=-)", unicodedata.normalize("NFC", printable(text)))
    return "{}".join("".join(map(_letter, part)) for part in parts)


def _letter(letter: str) -> str:
    if letter in _SPECIAL:
        return _SPECIAL[letter]
    bare = unicodedata.normalize("NFD", letter).rstrip(_ACCENTS)
    accented = ord(letter) < 0x180 and bare.isascii()
    if accented or letter in _LETTERS:
        return letter
    return rf"{{\ifdefined\Umathchar {letter}\else(U+{ord(letter):04X})\fi}}"


def latex_table(table: Table) -> str:
    r"""A tabular and its notes, to `\input` in a `table` that has your caption."""
    splits = (list(table.blocks(most)) for most in range(len(table.header) - 1, 0, -1))
    fitting = (blocks for blocks in splits if _points_wide(blocks) <= _PAGE_POINTS)
    blocks = next(fitting, None) or list(table.blocks(1))
    width = len(blocks[0].header) - 1
    lines = [
        r"% Needs \usepackage{booktabs}. Use as \begin{table}\caption{...}\input{table}\end{table}",
        rf"\begingroup\centering\footnotesize\setlength{{\tabcolsep}}{{{_PADDING}pt}}",
        rf"\begin{{tabular}}{{@{{}}l{'c' * width}@{{}}}}",
    ]
    for index, block in enumerate(blocks):
        lines += [
            r"\midrule" if index else r"\toprule",
            _row([escape(block.header[0]), *map(_heading, block.header[1:])], width),
            r"\midrule",
        ]
        for name, cells in block.named_cells():
            lines.append(_row([_name(name), *map(_value, cells)], width))
            if any(cell.interval for cell in cells):
                lines[-1] += "[-2pt]"
                lines.append(_row(["", *map(_interval, cells)], width) + "[1pt]")
    notes = " ".join(escape(note) for note in (table.title, *table.notes))
    lines += [r"\bottomrule", r"\end{tabular}", rf"\par\smallskip {notes}\par", r"\endgroup"]
    return "\n".join(lines) + "\n"


def _row(cells: list[str], width: int) -> str:
    return " & ".join(cells + [""] * (width + 1 - len(cells))) + r" \\"


def _points_wide(blocks: list[Table]) -> float:
    """About how wide these blocks are, set one below the other."""
    widths = [0.0] * (len(blocks[0].header) - 1)
    for block in blocks:
        labels, rows = zip(*block.named_cells(), strict=True)
        for index, cells in enumerate(zip(*rows, strict=True)):
            texts = [*_heading_lines(block.header[1 + index]), *(cell.text for cell in cells)]
            interval = _SMALL_LETTER * max(_length(cell.interval) for cell in cells)
            widths[index] = max(widths[index], _LETTER * max(map(len, texts)), interval)
    names = min(max(map(_name_points, [blocks[0].header[0], *labels])), _NAME_POINTS)
    return names + sum(widths) + 2 * _PADDING * len(widths)


def _length(interval: str) -> int:
    return len(interval) + interval.count("+") + interval.count("-")  # a sign is twice as wide


def _name_points(name: str) -> float:
    return sum(_LETTER if len(_letter(each)) < 20 else 8 * _LETTER for each in name)


def _name(name: str) -> str:
    """A long one is set in several lines."""
    if _name_points(name) <= _NAME_POINTS:
        return escape(name)
    text = re.sub(r"/|\\_|\\fi}", r"\g<0>\\allowbreak{}", escape(name))
    return rf"\parbox[b]{{{_NAME_POINTS}pt}}{{\raggedright \strut {text}}}"


def _heading_lines(text: str) -> list[str]:
    """A line per setting's keyword, or of a metric's label a word or two."""
    if " = " in text:
        parts = text.split(", ")
        return [line for each in parts for line in ([each] if len(each) < 15 else _halves(each))]
    return textwrap.wrap(text, 10, break_long_words=False, break_on_hyphens=False) or [""]


def _halves(setting: str) -> list[str]:
    return re.split("(?<= =) ", setting, maxsplit=1)


def _heading(text: str) -> str:
    lines = [escape(line) for line in _heading_lines(text)]
    if len(lines) == 1:
        return lines[0]
    return r"\begin{tabular}[b]{@{}c@{}}" + r"\\".join(lines) + r"\end{tabular}"


def _signed(text: str) -> str:
    return re.sub(r"-(?=\d)", "$-$", text)


def _value(cell: Cell) -> str:
    text = _signed(escape(cell.text))
    return rf"\textbf{{{text}}}" if cell.best else text


def _interval(cell: Cell) -> str:
    return rf"{{\scriptsize {_signed(cell.interval)}}}" if cell.interval else ""
