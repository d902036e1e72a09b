"""Tables as LaTeX that needs only booktabs, and that fits one column of a two-column paper."""

import re
import textwrap
from dataclasses import replace

from . import Table, TableValue
from .latex_text import breakable, escape, points_wide, running_text

# In points: a column of IEEEtran, the least width for names, and the padding beside a value.
_COLUMN_POINTS, _LEAST_NAME_POINTS, _PADDING = 252, 48, 3
_SLACK = 10  # points, as widths are only estimated
_LONGEST_WORD = 24  # in a heading. The path of a scenario file may be longer.
_SMALL = 7 / 8  # \scriptsize over \footnotesize
_TEXT_SHARES = (0.11, 0.44, 0.39)  # of the line, for the columns of a table of text
_OPENING = (
    r"% Needs \usepackage{booktabs}. Use as \begin{table}\caption{...}\input{...}\end{table}",
    rf"\begingroup\centering\footnotesize\setlength{{\tabcolsep}}{{{_PADDING}pt}}",
)
_DEFINITIONS = (
    r"\def\lines#1{\begin{tabular}[t]{@{}c@{}}#1\end{tabular}}",
    r"\def\cell#1[#2, #3]{\lines{#1\\[-2pt]\scriptsize[#2, #3]}}",
    r"\def\name#1{#1}",
)
_NARROW_LAYOUT = r"""% If that is too wide, names wrap, and an interval takes two lines.
\sbox0{\results}\ifdim\wd0>\linewidth
\def\cell#1[#2, #3]{\lines{#1\\[-2pt]\scriptsize[#2,\\[-2pt]\scriptsize#3]}}
\def\name#1{}\sbox0{\results}
\dimen2=\dimexpr\linewidth-\wd0\relax\ifdim\dimen2>NAMESpt\dimen2=NAMESpt\fi
\edef\namewidth{\the\dimen2}\def\name#1{\parbox[t]{\namewidth}{\raggedright\strut#1\strut}}
\fi"""


def latex_table(table: Table) -> str:
    r"""A tabular and its notes, to `\input` in a `table` that has your caption."""
    formulas = table.formulas
    rows: list[list[str | TableValue]] = [
        [
            formulas.with_placeholders(name),
            *(x._replace(text=formulas.with_placeholders(x.text)) for x in values),
        ]
        for name, values in table.named_rows()
    ]
    hidden = replace(table, header=[*map(formulas.with_placeholders, table.header)], rows=rows)
    lines = _of_numbers(hidden) if table.has_numbers else _of_text(hidden)
    notes = running_text(" ".join((table.title, *table.notes)), formulas)
    ending = rf"\par\smallskip {notes}\par", r"\endgroup"
    return "\n".join([*_OPENING, *map(formulas.with_formulas, lines), *ending]) + "\n"


def _of_text(table: Table) -> list[str]:
    lines = []
    for row in (table.header, *table.rows):
        values = []
        for value, share in zip(row, _TEXT_SHARES, strict=True):
            values.append(breakable(str(value), share * _COLUMN_POINTS))
        lines.append(rf"\row{{{'}{'.join(values)}}}")
    boxes = [
        rf"\parbox[t]{{{share}\linewidth}}{{\raggedright\hangindent4pt\strut#{number}\strut}}"
        for number, share in enumerate(_TEXT_SHARES, 1)
    ]
    return [rf"\def\row#1#2#3{{{_row(boxes)}}}", *_tabular("lll", lines[:1], lines[1:])]


def _of_numbers(table: Table) -> list[str]:
    """A tabular for each block of columns. LaTeX itself picks the wide or the narrow layout."""
    shared, header = _without_shared_keyword(list(table.header))
    table = replace(table, header=header)
    blocks = _fitting_blocks(table)
    room = max(_COLUMN_POINTS - max(map(_points_of_values, blocks)), _LEAST_NAME_POINTS)
    names = max(points_wide(str(row[0])) for row in (header, *table.rows))
    narrow = _NARROW_LAYOUT.replace("NAMES", f"{names + _SLACK:.0f}")
    tabulars = "\\\\\\noalign{\\smallskip}\n".join(_block(x, shared, room - _SLACK) for x in blocks)
    results = "\\def\\results{\\begin{tabular}{@{}l@{}}\n" + tabulars + "\n\\end{tabular}}"
    return [*_DEFINITIONS, results, narrow, r"\results"]


def _without_shared_keyword(header: list[str]) -> tuple[str, list[str]]:
    """The keyword that all headings begin with, such as "bandwidth", and what is left of each."""
    parts = [label.split(" = ") for label in header[1:]]
    keywords = {each[0] if len(each) == 2 else "" for each in parts}
    if len(keywords) > 1 or len(keyword := keywords.pop()) < 3:  # "K = 4" is short enough
        return "", header
    return keyword, [header[0], *(value for _, value in parts)]


def _fitting_blocks(table: Table) -> list[Table]:
    """The fewest blocks of columns that fit a column of the paper in the narrow layout."""
    room = _COLUMN_POINTS - _LEAST_NAME_POINTS
    for most in range(room // (2 * _PADDING), 1, -1):
        blocks = list(table.blocks(most))
        if all(_points_of_values(block) <= room for block in blocks):
            return blocks
    return list(table.blocks(1))


def _points_of_values(block: Table) -> float:
    """About how wide the block is in the narrow layout, without its names."""
    total = 0.0
    columns = zip(*(values for _, values in block.named_rows()), strict=True)
    for label, values in zip(block.header[1:], columns, strict=True):
        texts = [*_heading_lines(label), *(value.text for value in values)]
        ends = [end for value in values for end in value.interval.split(" ")]
        widest = max(*map(points_wide, texts), *(_SMALL * points_wide(end) for end in ends))
        total += widest + 2 * _PADDING
    return total


def _block(block: Table, shared_keyword: str, name_points: float) -> str:
    columns = len(block.header) - 1
    head = [_row([_name(block.header[0], name_points), *map(_heading, block.header[1:])])]
    if shared_keyword:
        over = _row(["", rf"\multicolumn{{{columns}}}{{c}}{{{_heading(shared_keyword, 30)}}}"])
        head.insert(0, rf"{over}\cmidrule{{2-{columns + 1}}}")
    body = [
        _row([_name(name, name_points), *map(_value_latex, values)])
        for name, values in block.named_rows()
    ]
    if any(value.interval for _, values in block.named_rows() for value in values):
        body[:-1] = [row + r"\addlinespace[2pt]" for row in body[:-1]]
    return "\n".join(_tabular("l" + "c" * columns, head, body))


def _name(name: str, most_points: float) -> str:
    return rf"\name{{{breakable(name, most_points)}}}"


def _tabular(columns: str, head: list[str], body: list[str]) -> list[str]:
    begin = rf"\begin{{tabular}}{{@{{}}{columns}@{{}}}}"
    return [begin, r"\toprule", *head, r"\midrule", *body, r"\bottomrule", r"\end{tabular}"]


def _row(values: list[str]) -> str:
    return " & ".join(values) + r" \\"


def _heading_lines(text: str, letters: int = 10) -> list[str]:
    """A line for each keyword of a setting, and a word or two on each line of a longer label."""
    parts = text.split(", ") if " = " in text else [text]
    lines = []
    for part in parts:
        words = part.replace(" =", "\0=")  # so that no line begins with the sign
        lines += textwrap.wrap(words, letters, break_long_words=False, break_on_hyphens=False)
    cut = [part for line in lines for part in textwrap.wrap(line, max(letters, _LONGEST_WORD))]
    return [line.replace("\0", " ") for line in cut] or [""]


def _heading(text: str, letters: int = 10) -> str:
    lines = [escape(line) for line in _heading_lines(text, letters)]
    if len(lines) == 1:
        return lines[0]
    return r"\begin{tabular}[b]{@{}c@{}}" + r"\\".join(lines) + r"\end{tabular}"


def _signed(text: str) -> str:
    return re.sub(r"-(?=\d)", "$-$", text)


def _value_latex(value: TableValue) -> str:
    text = _signed(escape(value.text))
    if value.best:
        text = rf"\textbf{{{text}}}"
    return rf"\cell{{{text}}}{_signed(value.interval)}" if value.interval else text
