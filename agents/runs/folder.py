"""The files of a run. Each is written atomically, so a kill leaves the last good state."""

import contextlib
import hashlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from platform import python_version
from typing import TYPE_CHECKING, Any

from pydantic import BaseModel, ValidationError

from ...extras import version_of
from ...files.writing import PARTIAL_SUFFIX, check_folder, json_text, write_atomically
from ...model.checks import check_version
from .locks import LOCK, acquired, remove
from .stored_settings import RUN_FORMAT, Settings

if TYPE_CHECKING:
    from torch import Tensor

SETTINGS, WEIGHTS, SCORES = "settings.json", "weights.safetensors", "scores.json"
CHECKPOINT, CURVE, TENSORBOARD = "checkpoint.safetensors", "curve.json", "tensorboard"
GRAPH = "policy.onnx"
# Format 3 differs only in the settings. Other files keep 2, so equal weights have equal checksums.
_FORMAT_OF_THE_REST = 2
MAX_JSON_BYTES, MAX_TENSOR_BYTES = 10 * 2**20, 2 * 2**30

_PACKAGES = ("mec-gym", "gymnasium", "numpy", "numba", "torch", "stable-baselines3", "sb3-contrib")


class CurvePoint(BaseModel):
    """After a round of training: env steps and seconds so far, and the round's mean reward."""

    steps: int
    seconds: float
    reward: float
    validation: float | None
    metric: str = ""  # the name of the validation's metric. Earlier releases wrote none
    unproved_frames: int = 0  # validation frames on which a bound replaced the optimum


class _Curve(BaseModel):
    format_version: int
    points: list[CurvePoint]


class _Scores(BaseModel):
    format_version: int
    episodes: int
    results: list[dict[str, Any]]


class RunFolder:
    """The run in the folder `path`, which need not exist yet. Write only inside `held()`."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)

    @property
    def started(self) -> bool:
        """Whether the folder contains a run, finished or not."""
        return (self.path / SETTINGS).exists()

    @property
    def finished(self) -> bool:
        """Whether the training has ended, so that there are final weights."""
        return (self.path / WEIGHTS).exists()

    @property
    def scored(self) -> bool:
        """Whether the run is finished and scored, so that nothing more will be written."""
        return all(os.path.exists(self.path / name) for name in (WEIGHTS, SCORES))

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Lock the folder for writing, or raise an OSError at once if it is in use."""
        if self.scored:  # nothing will be written, and the disk may be read-only
            yield
            return
        check_folder(self.path)
        self.path.mkdir(parents=True, exist_ok=True)
        lock = acquired(self.path / LOCK, "another process is training there")
        try:
            yield
        finally:
            lock.release()
            # Keep the lock file while the run can be resumed. Otherwise one process could lock a
            # new file while another locks the deleted one.
            if self.scored or not self.started:
                remove(self.path / LOCK)

    def create(self, settings: Settings) -> None:
        """Start a run by storing its settings. A folder that is not empty is refused."""
        if self.started:
            raise FileExistsError(
                f"{self.path} already contains a run. Choose another --out, or pass --resume."
            )
        check_folder(self.path)
        if any(file.suffix != PARTIAL_SUFFIX and file.name != LOCK for file in self.path.glob("*")):
            raise FileExistsError(f"{self.path} is not empty. Choose a new folder for the run.")
        versions = {"python": python_version()} | {name: version_of(name) for name in _PACKAGES}
        self.write_json(SETTINGS, settings.model_copy(update={"versions": versions}).model_dump())

    def tidy(self) -> None:
        """Remove what a kill left half-written."""
        for file in self.path.glob(f".*{PARTIAL_SUFFIX}"):
            file.unlink(missing_ok=True)

    def settings(self) -> Settings:
        """The stored settings, converted to the current format."""
        if not self.started:
            raise FileNotFoundError(f"{self.path} is not a run: it has no {SETTINGS}")
        return self._read_json(SETTINGS, Settings)

    def check_finished(self) -> None:
        """Raise unless there are final weights."""
        if not self.finished:
            raise ValueError(
                f"The run in {self.path} has no {WEIGHTS}, so it is unfinished or damaged. "
                "To finish it, repeat its train command with --resume."
            )

    def curve(self) -> list[CurvePoint]:
        """The learning curve of a finished run, a point per round."""
        return self._read_json(CURVE, _Curve).points

    def scores(self) -> list[dict[str, Any]]:
        """The stored scores, a row per policy."""
        return self._read_json(SCORES, _Scores).results

    def episodes(self) -> int:
        """The number of episodes behind the stored scores."""
        return self._read_json(SCORES, _Scores).episodes

    def write_json(self, name: str, content: dict[str, Any]) -> None:
        """Store `content` in the file `name`, with the format's version."""
        write_atomically(
            self.path / name, json_text({"format_version": _FORMAT_OF_THE_REST} | content)
        )

    def write_tensors(self, name: str, tensors: dict[str, "Tensor"], notes: Any = None) -> None:
        """Store tensors in the file `name`, with a checksum and any `notes` that JSON can hold."""
        from safetensors.torch import save

        own = {key: tensor.detach().clone().contiguous() for key, tensor in tensors.items()}
        text = json.dumps(notes)
        header = {
            "format_version": _FORMAT_OF_THE_REST,
            "notes": text,
            "sha256": _checksum(own, text),
        }
        # One entry, because safetensors writes several in no fixed order.
        write_atomically(self.path / name, save(own, {"mec-gym": json.dumps(header)}))

    def read_tensors(self, name: str) -> tuple[dict[str, "Tensor"], Any]:
        """The tensors and the notes in the file `name`. Nothing is unpickled."""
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

    def read_bytes(self, name: str) -> bytes:
        """The raw bytes of the file `name`, which contains tensors."""
        return self._within_limit(name, MAX_TENSOR_BYTES).read_bytes()

    def weights_sha256(self) -> str:
        """The checksum that tells these weights from any others."""
        return hashlib.sha256(self.read_bytes(WEIGHTS)).hexdigest()

    def damaged(self, cause: str) -> ValueError:
        """The error to raise for a file that is not as it was written."""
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
        check_version(f"The run in {self.path}", version, RUN_FORMAT)


def _checksum(tensors: dict[str, "Tensor"], notes: str) -> str:
    digest = hashlib.sha256(str(notes).encode())
    for key in sorted(tensors):
        digest.update(key.encode() + tensors[key].numpy().tobytes())
    return digest.hexdigest()
