"""What a loaded model offers besides predicting: its network, its file and its summary."""

from pathlib import Path

import pandas as pd
import torch

from ppg2abp.errors import UserError
from ppg2abp.files import fingerprint, user_path, write_bytes
from ppg2abp.inference.checkpoint import Checkpoint
from ppg2abp.inference.tensor_files import load_tensors
from ppg2abp.models.in_mmhg import InMmHg
from ppg2abp.models.network import NetworkEstimator


def module_of(checkpoint: Checkpoint) -> InMmHg:
    """Return the checkpoint's own networks, not copies, as one nn.Module in evaluation mode."""
    if not isinstance(checkpoint.estimator, NetworkEstimator):
        raise UserError(f"{checkpoint.name} is no network, so it has no module. Use predict.")
    return InMmHg(checkpoint.estimator.members, checkpoint.preprocess.fs_hz).eval()


def _unchanged_file(checkpoint: Checkpoint) -> bytes | None:
    """Return the bytes of the file that a checkpoint was loaded from, so that it can be copied.

    Returns None if that file is gone or has changed, or if a weight in memory now differs from it.
    """
    if checkpoint.path is None or not checkpoint.path.is_file():
        return None
    if fingerprint(checkpoint.path) != checkpoint.fingerprint:
        return None
    content = checkpoint.path.read_bytes()
    if not isinstance(checkpoint.estimator, NetworkEstimator):
        return content
    stored = load_tensors(checkpoint.path, "")["state"]["members"]
    for now, then in zip(checkpoint.estimator.state_dict()["members"], stored, strict=True):
        if not all(name in then and torch.equal(value, then[name]) for name, value in now.items()):
            return None
    return content


def save(checkpoint: Checkpoint, path: str | Path) -> None:
    """Write a checkpoint's file.

    An unchanged one is copied byte for byte, so that the calibrations made with it still fit it.
    """
    file = user_path(path)
    if file.is_dir():
        raise UserError(f"{file}: is a folder. Give the name of a file, such as model.ckpt.")
    if content := _unchanged_file(checkpoint):
        write_bytes(file, content)
    else:
        checkpoint.save(file)


def describe(checkpoint: Checkpoint) -> dict[str, str]:
    """Return the main facts about a model, as lines of text by their headings."""
    estimator, preprocess, seen = checkpoint.estimator, checkpoint.preprocess, checkpoint.provenance
    kind = str(checkpoint.model["_target_"]).rpartition(".")[2]
    if isinstance(estimator, NetworkEstimator):
        weights = sum(each.numel() for member in estimator.members for each in member.parameters())
        kind += f", {len(estimator.members)} network(s), {weights:,} parameters"
    populations = checkpoint.populations.values()
    met = [f"{each.subjects} {each.name} subjects" for each in populations if each.subjects]
    cautions = {
        "It was trained on simulated data, and says nothing about real people.": seen.simulated,
        "It was trained on a leaky split of windows.": seen.leaky,
        f"It started from {', '.join(seen.outside)}, whose subjects are unknown.": seen.outside,
    }
    facts = {
        "model": f"{checkpoint.name} ({kind})",
        "inputs": ", ".join(estimator.inputs.names),
        "windows": f"{preprocess.window_samples} samples at {preprocess.fs_hz:g} Hz",
        "trained on": "; ".join(filter(None, [", ".join(seen.data), ", ".join(met)])),
        **{f"on {each.name} people": each.evidence for each in populations},
        "cautions": " ".join(text for text, holds in cautions.items() if holds),
        "file": str(checkpoint.path or ""),
    }
    return {heading: text for heading, text in facts.items() if text}


def as_text(checkpoint: Checkpoint) -> str:
    """Return the model's description as lines for a terminal."""
    return "\n".join(f"{heading}: {text}" for heading, text in describe(checkpoint).items())


def as_html(checkpoint: Checkpoint) -> str:
    """Return the model's description as a table for a notebook, with all text escaped."""
    return pd.Series(describe(checkpoint)).to_frame().to_html(header=False)
