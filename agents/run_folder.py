"""The files of a run. Each is written atomically, so a kill leaves the last good state."""

import hashlib
import json
import os
from importlib import metadata
from pathlib import Path
from platform import python_version
from typing import TYPE_CHECKING, Any

from pydantic import BaseModel, ValidationError

from ..files.writing import PARTIAL_SUFFIX, json_text, refuse_existing, write_atomically
from .settings import RUN_FORMAT, Settings

if TYPE_CHECKING:
    from torch import Tensor

SETTINGS, WEIGHTS, SCORES = "settings.json", "weights.safetensors", "scores.json"
CHECKPOINT, CURVE, TENSORBOARD = "checkpoint.safetensors", "curve.json", "tensorboard"
MAX_JSON_BYTES, MAX_TENSOR_BYTES = 10 * 2**20, 2 * 2**30

_PACKAGES = ("mec-gym", "gymnasium", "numpy", "numba", "torch", "stable-baselines3", "sb3-contrib")


class CurvePoint(BaseModel):
    steps: int
    seconds: float
    reward: float
    validation: float | None  # the score, or the cost on the queue env


class _Curve(BaseModel):
    format_version: int
    points: list[CurvePoint]


class _Scores(BaseModel):
    format_version: int
    results: list[dict[str, Any]]


class RunFolder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)

    @property
    def started(self) -> bool:
        return (self.path / SETTINGS).exists()

    @property
    def finished(self) -> bool:
        return (self.path / WEIGHTS).exists()

    def create(self, settings: Settings) -> None:
        if self.started:
            raise FileExistsError(
                f"{self.path} already holds a run. Choose another --out, or pass --resume."
            )
        refuse_existing([self.path / SETTINGS], overwrite=False)
        if any(file.suffix != PARTIAL_SUFFIX for file in self.path.glob("*")):
            raise FileExistsError(f"{self.path} is not empty. Choose a new folder for the run.")
        versions = {"python": python_version()} | {name: _version(name) for name in _PACKAGES}
        self.write_json(SETTINGS, settings.model_copy(update={"versions": versions}).model_dump())

    def tidy(self) -> None:
        """Remove what a kill left half-written."""
        for file in self.path.glob(f".*{PARTIAL_SUFFIX}"):
            file.unlink()

    def settings(self) -> Settings:
        if not self.started:
            raise FileNotFoundError(f"{self.path} is not a run: it has no {SETTINGS}")
        return self._read_json(SETTINGS, Settings)

    def curve(self) -> list[CurvePoint]:
        return self._read_json(CURVE, _Curve).points

    def scores(self) -> list[dict[str, Any]]:
        return self._read_json(SCORES, _Scores).results

    def write_json(self, name: str, content: dict[str, Any]) -> None:
        write_atomically(self.path / name, json_text({"format_version": RUN_FORMAT} | content))

    def write_tensors(self, name: str, tensors: dict[str, "Tensor"], notes: Any = None) -> None:
        from safetensors.torch import save

        own = {key: tensor.detach().clone().contiguous() for key, tensor in tensors.items()}
        text = json.dumps(notes)
        header = {"format_version": RUN_FORMAT, "notes": text, "sha256": _checksum(own, text)}
        # One entry, because safetensors writes several in no fixed order.
        write_atomically(self.path / name, save(own, {"mec-gym": json.dumps(header)}))

    def read_tensors(self, name: str) -> tuple[dict[str, "Tensor"], Any]:
        from safetensors import SafetensorError, safe_open

        try:
            with safe_open(self._within_limit(name, MAX_TENSOR_BYTES), "pt") as file:
                tensors = {key: file.get_tensor(key).clone() for key in list(file.keys())}
                header = json.loads((file.metadata() or {})["mec-gym"])
            intact = header["sha256"] == _checksum(tensors, header["notes"])
        except (SafetensorError, KeyError, TypeError, json.JSONDecodeError) as error:
            raise self.damaged(f"{name} cannot be read ({error})") from None
        self._check_format(name, header)
        if not intact:
            raise self.damaged(f"{name} does not match its checksum")
        return tensors, json.loads(header["notes"])

    def damaged(self, cause: str) -> ValueError:
        return ValueError(f"The run in {self.path} is damaged: {cause}")

    def _within_limit(self, name: str, limit: int) -> Path:
        file = self.path / name
        if not file.is_file():
            raise self.damaged(f"{name} is missing")
        if file.stat().st_size > limit:
            raise self.damaged(f"{name} is larger than {limit // 2**20:,} MiB")
        return file

    def _read_json(self, name: str, model: Any) -> Any:
        data = self._within_limit(name, MAX_JSON_BYTES).read_bytes()
        try:
            content = json.loads(data)
        except (ValueError, RecursionError) as error:
            raise self.damaged(f"{name} is not valid JSON ({error})") from None
        self._check_format(name, content)
        try:
            return model.model_validate(content)
        except ValidationError as error:
            first = error.errors()[0]
            where = ".".join(map(str, first["loc"]))
            raise self.damaged(f"in {name}, {where}: {first['msg']}") from None

    def _check_format(self, name: str, content: Any) -> None:
        version = content.get("format_version") if isinstance(content, dict) else None
        if not isinstance(version, int):
            raise self.damaged(f"{name} has no format_version")
        if version > RUN_FORMAT:
            raise ValueError(
                f"The run in {self.path} has the newer format {version}, and this mec-gym reads "
                f"up to format {RUN_FORMAT}. Upgrade mec-gym."
            )


def _checksum(tensors: dict[str, "Tensor"], notes: str) -> str:
    digest = hashlib.sha256(str(notes).encode())
    for key in sorted(tensors):
        digest.update(key.encode() + tensors[key].numpy().tobytes())
    return digest.hexdigest()


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:  # run from a checkout that is not installed
        return "unknown"
