"""Pretraining a network's encoder on the train split of recordings that need no reference."""

from pathlib import Path

import torch

from ppg2abp.data.batches import Examples
from ppg2abp.data.partition import Partition
from ppg2abp.errors import UserError
from ppg2abp.experiments.fitting import LoopSettings, checked_model
from ppg2abp.experiments.folder import RunFolder, is_main_process
from ppg2abp.experiments.processes import local_processes, run_ranks
from ppg2abp.experiments.progress import say
from ppg2abp.experiments.run_record import run_record
from ppg2abp.experiments.settings import Config
from ppg2abp.inference.provenance import Provenance
from ppg2abp.models.network import NetworkEstimator
from ppg2abp.training.curves import Curves
from ppg2abp.training.fit import check_channels, load_encoder, training_sources
from ppg2abp.training.transfer import FILE, Pretrained, save_encoder
from ppg2abp.validation import validated


class Settings(LoopSettings):
    model: Config


def _pretrain(config: Config) -> None:
    """Pretrain on the train split and write encoder.pt. Each distributed process calls this."""
    settings, folder = validated(Settings, config), RunFolder("pretrain", config)
    training, loop = settings.training, settings.loop(folder.resume)
    if training.folds or training.freeze_encoder or training.pretrain_epochs:
        raise UserError(
            "training.folds, freeze_encoder and pretrain_epochs are for `ppg2abp train`. "
            "Here, trainer.max_epochs sets how long to pretrain."
        )
    torch.manual_seed(settings.seed)
    if not isinstance(start := checked_model(settings.model), NetworkEstimator):
        raise UserError(f"{settings.model['name']} is not a network. Choose another model=.")
    whole = settings.load(settings.preprocess, settings.quality, start.inputs.channels)
    data = Partition.draw(whole, settings.split).data
    train = training_sources(data.part("train"), training.source_weights).having("accepted")
    if not train:
        raise UserError(
            f"{data.name}: the train split has no accepted window. "
            "Run `ppg2abp prepare` on the data to see what was dropped."
        )
    check_channels(start, train)
    member, examples = start.members[0], Examples(train, start.inputs, reference="unread")
    keys = load_encoder(member, examples, training, 0)
    if not is_main_process():
        loop.pretrain(member, examples, None)
        return
    with folder.claim(data.key + settings.encoder_key()):
        folder.record = run_record(settings.seed)
        say(
            f"Pretraining {settings.model['name']} on the {len(train.subjects)} train subjects of "
            f"{data.name} ({len(examples)} windows) in {folder.path}"
        )
        table, state = folder.live_file("curves.csv"), folder.resume / "curves.json"
        loop.callbacks.append(Curves(table, state))
        loop.pretrain(member, examples, None)
        seen = Provenance()
        if training.encoder_from:
            seen = Pretrained.load(training.encoder_from).provenance
        save_encoder(folder.file(FILE), member, keys, settings.preprocess, seen.after(train))


def run(config: Config) -> Path:
    """Run `ppg2abp pretrain`, and return the folder that holds encoder.pt."""
    settings, path = validated(Settings, config), RunFolder("pretrain", config).path
    config = config | {"output_dir": str(path)}
    if count := local_processes(settings.trainer.arguments):
        run_ranks(_pretrain, config, count)
    else:
        _pretrain(config)
    return path
