"""SHIM: use Simulation itself."""

from .simulation import Simulation as new_simulation

__all__ = ["new_simulation"]
