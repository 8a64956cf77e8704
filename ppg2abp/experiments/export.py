"""Exporting a network to ONNX."""

from pathlib import Path
from typing import Any

from ppg2abp.experiments.folder import RunFolder
from ppg2abp.experiments.progress import say
from ppg2abp.experiments.settings import Config, RunSettings
from ppg2abp.files import write_bytes, write_json
from ppg2abp.inference.checkpoint import load_checkpoint
from ppg2abp.inference.export import export
from ppg2abp.validation import validated


class Settings(RunSettings):
    checkpoint: str | None
    embeddings: bool


def run(config: Config) -> tuple[dict[str, Any], Path]:
    """Export a checkpoint to model.onnx; return what preprocessing.json holds, and the folder."""
    settings, folder = validated(Settings, config), RunFolder("export", config)
    checkpoint = load_checkpoint(settings.checkpoint, settings.trust)
    for line in (*checkpoint.notes, f"Exporting {checkpoint.name}, which can take minutes"):
        say(line)
    content, about = export(checkpoint, settings.embeddings)
    with folder.claim():
        write_bytes(folder.file("model.onnx"), content)
        write_json(folder.file("preprocessing.json"), about)
    return about, folder.path
