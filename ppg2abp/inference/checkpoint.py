"""The checkpoint file: a model with everything needed to feed it and to judge it.

It holds tensors and built-in types only, and loads with `weights_only=True`.
"""

import warnings
import zipfile
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch

from ppg2abp import __version__
from ppg2abp.dsp.preprocess import Preprocess
from ppg2abp.errors import NotFoundError, UserError
from ppg2abp.files import atomic, cache_root, packaged
from ppg2abp.inference.intervals import Intervals
from ppg2abp.inference.novelty import Novelty
from ppg2abp.inference.provenance import Provenance
from ppg2abp.models.build import build, is_built_in
from ppg2abp.models.estimator import Estimator
from ppg2abp.models.trivial import Guesses

FORMAT_VERSION = 1
DEFAULT = "default"


@dataclass
class Checkpoint:
    model: dict[str, Any]  # its config: name, _target_ and arguments
    estimator: Estimator
    preprocess: Preprocess
    quality: dict[str, Any]
    guesses: Guesses
    intervals: Intervals
    novelty: Novelty
    provenance: Provenance

    @property
    def name(self) -> str:
        return str(self.model["name"])

    def save(self, path: Path) -> None:
        parts = ("preprocess", "guesses", "intervals", "novelty", "provenance")
        content = {
            "format": "ppg2abp",
            "format_version": FORMAT_VERSION,
            "written_by": __version__,
            "model": self.model,
            "state": self.estimator.state_dict(),
            "quality": self.quality,
            **{part: asdict(getattr(self, part)) for part in parts},
        }
        with atomic(path) as temporary, temporary.open("wb") as file:
            torch.save(content, file)


def shipped() -> list[str]:
    return sorted(path.stem for path in packaged("checkpoints").glob("*.ckpt"))


def locate(checkpoint: str | Path | None) -> Path:
    """The file that a path, a run folder or a shipped name stands for."""
    name = DEFAULT if checkpoint is None else str(checkpoint)
    path = Path(name).expanduser()
    if name in shipped() and (checkpoint is None or not path.is_file()):
        return packaged("checkpoints") / f"{name}.ckpt"
    for candidate in (path, path / "model.ckpt"):
        if candidate.is_file():
            return candidate
    raise NotFoundError(
        f"{name}: no such checkpoint. Give the path of a model.ckpt, or a shipped name: "
        f"{', '.join(shipped())}."
    )


def _trusted() -> list[str]:
    listing = cache_root() / "trusted_classes.txt"
    return listing.read_text(encoding="utf-8").split() if listing.is_file() else []


def remember_class(target: str) -> None:
    """A class that this user has trained needs no `trust=` from them afterwards."""
    if not is_built_in(target) and target not in _trusted():
        cache_root().mkdir(parents=True, exist_ok=True)
        with (cache_root() / "trusted_classes.txt").open("a", encoding="utf-8") as listing:
            listing.write(f"{target}\n")


def load_checkpoint(checkpoint: str | Path | None, trust: str | None = None) -> Checkpoint:
    path = locate(checkpoint)
    remedy = "Use the model.ckpt that `ppg2abp train` writes, or copy the file again."
    try:
        with zipfile.ZipFile(path) as archive:  # torch does not check its own checksums
            if any(file.compress_type for file in archive.infolist()) or archive.testzip():
                raise zipfile.BadZipFile
        with warnings.catch_warnings(action="ignore"):
            content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # torch raises a dozen kinds for a damaged or unsafe file
        raise UserError(
            f"{path}: not a readable checkpoint: it is damaged, or holds more than weights and "
            f"settings ({type(error).__name__}). {remedy}"
        ) from error
    if not isinstance(content, dict) or content.get("format") != "ppg2abp":
        raise UserError(f"{path}: not a ppg2abp checkpoint. {remedy}")
    try:
        if content["format_version"] > FORMAT_VERSION:
            raise UserError(
                f"checkpoint format {content['format_version']} is newer than this release "
                f"reads ({FORMAT_VERSION}). Upgrade ppg2abp."
            )
        target = content["model"]["_target_"]
        if not is_built_in(target) and target not in (trust, *_trusted()):
            raise UserError(
                f"needs the class {target}, and importing it runs its code. "
                f"If you trust it, add trust={target}."
            )
        estimator = build(content["model"])
        estimator.load_state_dict(content["state"])
        return Checkpoint(
            content["model"],
            estimator,
            Preprocess(**content["preprocess"]),
            content["quality"],
            Guesses(**content["guesses"]),
            Intervals(**content["intervals"]),
            Novelty(**content["novelty"]),
            Provenance(**content["provenance"]),
        )
    except UserError as error:
        raise UserError(f"{path}: {error}") from error
    except (KeyError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        cause = f"{type(error).__name__}: {str(error)[:120]}"
        raise UserError(f"{path}: the checkpoint is incomplete ({cause}). {remedy}") from error
