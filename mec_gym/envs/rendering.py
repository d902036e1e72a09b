"""`render()` in its three modes."""

import warnings
from typing import Any

from ..model.checks import unknown
from .shards import Shards
from .simulation import Simulation

METADATA: dict[str, Any] = {"render_modes": ["human", "rgb_array", "ansi"], "render_fps": 4}


class Renderer:
    """Imports Matplotlib on first use: SB3 asks for `rgb_array` whether it renders or not."""

    def __init__(self, mode: str | None) -> None:
        if mode is not None and mode not in METADATA["render_modes"]:
            raise unknown("render_mode", mode, METADATA["render_modes"])
        self.mode = mode
        self._window: Any = None

    def render(self, simulation: Simulation | Shards, env: int) -> Any:
        """One env's last step as text or as pixels, or None after showing it in a window."""
        if self.mode is None:
            warnings.warn(
                "render() needs a render_mode, as in gym.make(..., render_mode='ansi')",
                stacklevel=3,
            )
            return None
        picture = simulation.config.problem.picture(simulation.config, simulation.decisions(env))
        if self.mode == "ansi":
            return picture.text()
        from ..drawing.canvas import Window, image_of

        if self.mode == "rgb_array":
            return image_of(picture)
        self._window = self._window or Window()
        self._window.show(picture, 1 / METADATA["render_fps"])
        return None

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._window is not None:
            self._window.close()
            self._window = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_window": None}
