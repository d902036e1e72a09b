"""The global random generators of Python, NumPy and PyTorch, which users' code draws from."""

import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import numpy as np

_NUMPY = np.random.mtrand._rand
GLOBAL_GENERATORS = (random.random.__self__, _NUMPY)  # type: ignore[attr-defined]


@contextmanager
def generators_restored() -> Iterator[None]:
    """A context that restores the state of the global random generators when it ends."""
    states, torch = (random.getstate(), _NUMPY.get_state(legacy=False)), sys.modules.get("torch")
    try:
        with torch.random.fork_rng(devices=[]) if torch else nullcontext():
            yield
    finally:
        random.setstate(states[0])
        _NUMPY.set_state(states[1])


def seed_generators(seed: int) -> None:
    """Seed the global generators of Python, NumPy and PyTorch with a number below 2**32."""
    random.seed(seed)
    _NUMPY.seed(seed)
    if torch := sys.modules.get("torch"):
        torch.default_generator.manual_seed(seed)


def short_seed(seed: int) -> int:
    """A seed below 2**32 that follows from an env seed of any size."""
    return int(np.random.SeedSequence(seed).generate_state(1)[0])
