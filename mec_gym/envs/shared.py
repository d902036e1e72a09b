"""What the single env and the vector env have in common besides the simulation."""

import warnings
from typing import Any

from ..model.checks import unknown, whole_number
from .simulation import Simulation

METADATA: dict[str, Any] = {"render_modes": ["human", "rgb_array", "ansi"], "render_fps": 4}


def checked_seed(seed: Any) -> int | None:
    return None if seed is None else whole_number("seed", seed, 0, 2**128)


def start_frame(options: dict[str, Any] | None) -> Any:
    for name in options or {}:
        if name != "frame":
            raise unknown("reset option", name, ["frame"])
    return (options or {}).get("frame")


class Renderer:
    """Imports Matplotlib on first use: SB3 asks for `rgb_array` whether it renders or not."""

    def __init__(self, mode: str | None) -> None:
        if mode is not None and mode not in METADATA["render_modes"]:
            raise unknown("render_mode", mode, METADATA["render_modes"])
        self._mode = mode
        self._window: Any = None

    def render(self, simulation: Simulation, env: int) -> Any:
        if self._mode is None:
            warnings.warn(
                "render() needs a render_mode, as in gym.make(..., render_mode='ansi')",
                stacklevel=3,
            )
            return None
        from ..plots.timeline import build_timeline
        from ..plots.timeline_text import timeline_text

        config = simulation.config
        buffer_bits = config.traffic.buffer_bits if config.traffic else None
        timeline = build_timeline(
            config.objective, *simulation.last_decision(env), buffer_bits=buffer_bits
        )
        if self._mode == "ansi":
            return timeline_text(timeline)
        from ..plots.timeline_figure import Window, timeline_image

        if self._mode == "rgb_array":
            return timeline_image(timeline)
        self._window = self._window or Window()
        self._window.show(timeline, 1 / METADATA["render_fps"])
        return None

    def close(self) -> None:
        if self._window is not None:
            self._window.close()
            self._window = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_window": None}
