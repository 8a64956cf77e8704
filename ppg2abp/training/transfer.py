"""A network's encoder: which weights it is, and saving, loading and freezing them."""

import copy
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from os.path import commonprefix
from pathlib import Path
from typing import Any

from torch import Tensor

from ppg2abp import __version__
from ppg2abp.data.batches import Batch
from ppg2abp.dsp.preprocess import Preprocess
from ppg2abp.errors import NotFoundError, UserError, unknown
from ppg2abp.files import fingerprint, user_path
from ppg2abp.inference.checkpoint import FORMAT_VERSION as CHECKPOINT_VERSION
from ppg2abp.inference.checkpoint import locate
from ppg2abp.inference.provenance import Provenance
from ppg2abp.inference.tensor_files import load_tensors, save_tensors
from ppg2abp.models.network import Scaled

FILE, FORMAT, FORMAT_VERSION = "encoder.pt", "ppg2abp-encoder", 1
Weights = dict[str, Tensor]


def encoder_keys(model: Scaled, name: str | None, sample: Batch) -> list[str]:
    """Return the state-dict keys of a network's encoder, which is its submodule `name`.

    Without a name, the encoder is every layer that a gradient of the `embedding` output reaches.
    """
    network, kind = model.network, type(model.network).__name__
    parts = [own for own, part in network.named_modules() if own and part.state_dict()]
    if name is not None:
        if name not in parts:
            raise unknown("training.encoder", name, [own for own in parts if own.count(".") < 2])
        return [key for key in network.state_dict() if key.startswith(f"{name}.")]
    trial = copy.deepcopy(model).cpu().eval().requires_grad_()
    embedding = trial.unit(sample, wave_wanted=False).get("embedding")
    if embedding is None or not embedding.requires_grad:
        raise UserError(
            f"{kind} gives no `embedding` that shows which part is its encoder. Return one, or "
            f"set training.encoder to one of: {', '.join(own for own in parts if '.' not in own)}."
        )
    embedding.sum().backward()
    weights = dict(trial.network.named_parameters())
    used = [key for key, weight in weights.items() if weight.grad is not None]
    layers = {key.rpartition(".")[0] for key in used} - {""}
    buffers = [key for key in network.state_dict() if key not in weights]
    return used + [key for key in buffers if key.rpartition(".")[0] in layers]


def freeze(model: Scaled, keys: list[str]) -> None:
    """Keep the network's weights with these state-dict keys from being trained."""
    for key, weight in model.network.named_parameters():
        if key in keys:
            weight.requires_grad_(False)


def save_encoder(
    path: Path, model: Scaled, keys: list[str], preprocess: Preprocess, provenance: Provenance
) -> None:
    """Write encoder.pt: the weights with these keys, their preprocessing and whom they have met."""
    state = model.network.cpu().state_dict()
    content = {"format": FORMAT, "format_version": FORMAT_VERSION, "written_by": __version__}
    content |= {"preprocess": asdict(preprocess), "provenance": asdict(provenance)}
    save_tensors(content | {"state": {"members": [{key: state[key] for key in keys}]}}, path)


def _flattened(content: Any, prefix: str = "") -> Weights:
    """Collect the tensors in nested dicts, such as {"state_dict": ...}, under dotted names."""
    if not isinstance(content, Mapping):
        return {prefix[:-1]: content} if isinstance(content, Tensor) else {}
    parts = (_flattened(value, f"{prefix}{key}.") for key, value in content.items())
    return {key: tensor for part in parts for key, tensor in part.items()}


@dataclass
class Pretrained:
    """The weights in a file: one set for each member of an ensemble. No class is imported."""

    path: Path
    members: list[Weights]
    provenance: Provenance
    fs_hz: float | None = None

    @staticmethod
    def locate(given: str) -> Path:
        """Find the file that `encoder_from` means: a run's encoder.pt, or else a checkpoint."""
        try:
            return path if (path := user_path(given) / FILE).is_file() else locate(given)
        except NotFoundError as error:
            raise NotFoundError(
                f"{given}: holds no weights. Set training.encoder_from to a file of weights, a "
                "checkpoint, or the folder of a finished run."
            ) from error

    @classmethod
    def fingerprint(cls, given: str | None) -> str:
        """Return a short hash of the file that `given` means, or "" if none is given."""
        return fingerprint(cls.locate(given)) if given else ""

    @classmethod
    def load(cls, given: str) -> "Pretrained":
        """Read one of our encoders or checkpoints, or any other program's file of weights."""
        content = load_tensors(path := cls.locate(given), "Save the network's state_dict() alone.")
        newest = {FORMAT: FORMAT_VERSION, "ppg2abp": CHECKPOINT_VERSION}
        if not isinstance(content, dict) or str(content.get("format")) not in newest:
            return cls(path, [_flattened(content)], Provenance(outside=[path.name]))
        try:
            if content["format_version"] > newest[content["format"]]:
                raise UserError(f"{path}: was written by a newer release. Upgrade ppg2abp.")
            members, seen = content["state"]["members"], Provenance(**content["provenance"])
            return cls(path, members, seen, content["preprocess"]["fs_hz"])
        except (KeyError, TypeError) as error:
            raise UserError(f"{path}: holds no network's weights. Give a network's.") from error

    def fill(self, model: Scaled, keys: list[str], number: int, fs_hz: float) -> None:
        """Load these keys of a network from the member with this `number`: all of them, or none."""
        if self.fs_hz not in (None, fs_hz):
            raise UserError(
                f"{self.path}: was trained at {self.fs_hz:g} Hz, not {fs_hz:g}. "
                f"Set preprocess.fs_hz={self.fs_hz:g}."
            )
        state, saved = model.network.state_dict(), self.members[number % len(self.members)]
        # Older files do not count a batch norm's batches, and nothing here depends on the count.
        own = {key: state[key] for key in keys if not key.endswith("num_batches_tracked")}
        model.network.load_state_dict(self._matched(own, saved), strict=False)

    def _matched(self, own: Weights, saved: Weights) -> Weights:
        """Find the `saved` tensor for each of the encoder's `own`, by name and shape.

        The names may start differently, as with `module.` and `encoder.`, so each start in the
        file is tried. Exactly one must fit.
        """
        stem = commonprefix([key.split(".")[:-1] for key in own])
        rests = {key: ".".join(key.split(".")[len(stem) :]) for key in own}
        first = next(iter(rests.values()))
        starts = [key.removesuffix(first) for key in saved if f".{key}".endswith(f".{first}")]

        def misfits(start: str) -> list[str]:
            """List the encoder's keys that have no tensor of their shape under this start."""
            shapes = {key: getattr(saved.get(start + rests[key]), "shape", None) for key in own}
            return [key for key in own if shapes[key] != own[key].shape]

        fitting = [start for start in starts if not misfits(start)]
        if len(fitting) > 1:  # prefer one that ends in the encoder's own name
            fitting = [s for s in fitting if f".{s}".endswith(".".join(["", *stem, ""]))] or fitting
        if len(fitting) > 1:
            raise UserError(
                f"{self.path}: holds several encoders that fit ({', '.join(fitting[:3])}). "
                "Save the state_dict() of one."
            )
        if not fitting:
            key = min(map(misfits, starts), key=len, default=list(own))[0]
            raise UserError(
                f"{self.path}: has no weights of shape {tuple(own[key].shape)} for {key}. Give the "
                "model the encoder's own settings, or name the part to load in training.encoder."
            )
        return {key: saved[fitting[0] + rest] for key, rest in rests.items()}
