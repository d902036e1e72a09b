"""The timeline in plain characters."""

import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .timeline import Timeline

_COLUMNS = 60
_QUEUE_COLUMNS = 10
# Later phases draw over earlier ones, so the short ones come last.
_MARKS = {"local": ".", "compute": "=", "upload": "U", "download": "D"}


def timeline_text(timeline: "Timeline") -> str:
    seconds_per_column = timeline.end / _COLUMNS
    deadline_column = min(round(timeline.deadline / seconds_per_column), _COLUMNS)
    name_width = max(len(timeline.names[user]) for user in timeline.shown)
    lines = [timeline.heading]
    for user in timeline.shown:
        cells = [" "] * (_COLUMNS + 1)
        for name in filter(timeline.phases.__contains__, _MARKS):
            start, length = (values[user] / seconds_per_column for values in timeline.phases[name])
            if length > 0:
                first = min(math.floor(start), _COLUMNS - 1)
                last = max(round(min(start + length, _COLUMNS)), first + 1)
                cells[first:last] = _MARKS[name] * (last - first)
        cells[deadline_column] = "|"
        mark = "*" if timeline.schedule[user] else " "
        line = f"{timeline.names[user]:>{name_width}}{mark}{''.join(cells)}"
        line += f"{timeline.bits[user] / 1e3:8.1f} kbit"
        if timeline.backlog is not None and timeline.buffer_bits:
            filled = math.ceil(_QUEUE_COLUMNS * timeline.backlog[user] / timeline.buffer_bits)
            line += f"  queue [{'#' * filled:<{_QUEUE_COLUMNS}}]"
            line += f"{timeline.backlog[user] / 1e3:8.1f} kbit"
        lines.append(line)
    legend = "  ".join(f"{_MARKS[name]} {name}" for name in timeline.phases)
    return "\n".join(
        [*lines, f"* scheduled  {legend}  | deadline {timeline.deadline * 1e3:g} ms\n"]
    )
