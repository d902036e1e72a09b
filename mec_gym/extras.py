"""What is installed, and what to install when an optional dependency is missing."""

from functools import cache
from importlib import metadata
from importlib.util import find_spec

_MODULES = {
    "train": ("torch", "stable_baselines3", "sb3_contrib", "safetensors", "tensorboard"),
    "pretrained": ("onnxruntime",),
    "export": ("torch", "safetensors", "onnx", "onnxscript"),
    "cluster": ("dask", "distributed"),
    "pettingzoo": ("pettingzoo",),
}


class MissingExtraError(ImportError):
    """A feature needs packages that a plain install leaves out."""


def has_extra(extra: str) -> bool:
    """Whether all packages of this pip extra, such as "train", are installed."""
    return all(map(find_spec, _MODULES[extra]))


def require_extra(extra: str) -> None:
    """Raise a `MissingExtraError` with the command to run, unless `extra` is installed."""
    missing = [module for module in _MODULES[extra] if find_spec(module) is None]
    if missing:
        larger = ', or ".[train]", which includes it' if extra == "pretrained" else ""
        raise MissingExtraError(
            f"This needs the '{extra}' extra (missing: {', '.join(missing)}). "
            f'In a clone of mec-gym, run: pip install ".[{extra}]"{larger}'
        )


@cache
def version_of(package: str = "mec-gym") -> str:
    """The installed version of a package, or "unknown" if it is not installed."""
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:  # run from a checkout that is not installed
        return "unknown"
