"""The datamodules, with and without a Trainer."""

import pickle
from functools import partial

import lightning
import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import ppg2abp
from ppg2abp import datamodules
from ppg2abp.data.simulator import simulate
from ppg2abp.data.sources import Entry, Listing
from ppg2abp.datamodules import PPGDataModule, SimulatedDataModule, SmartphoneDataModule
from ppg2abp.files import packaged

QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
ONE_PROCESS = {"workers": 1}


@pytest.fixture(scope="module")
def data():
    return ppg2abp.dataset("simulated", subjects=10, duration_s=100, settings=ONE_PROCESS)


def starts(loader):
    return [(batch["record"], batch["start_s"].tolist()) for batch in loader]


def test_every_data_set_has_a_datamodule():
    named = {getattr(getattr(datamodules, each), "name", None) for each in datamodules.__all__}
    configs = {file.stem for file in (packaged("configs") / "data").glob("*.yaml")}
    assert named - {None} == configs - {"combined", "open"}


def test_a_batch_is_that_of_data_torch(data):
    module = PPGDataModule(data, batch_size=7)
    module.setup(None)
    theirs = next(iter(torch.utils.data.DataLoader(data.torch("val"), batch_size=7)))
    ours = next(iter(module.val_dataloader()))
    assert ours.keys() == theirs.keys()
    for name, value in ours.items():
        np.testing.assert_array_equal(value, theirs[name])
    train = next(iter(PPGDataModule(data, batch_size=8).train_dataloader()))
    assert train.keys() == {*ours, "group"} and train["abp"].shape == (8, 1, 1024)
    assert train["group"] == 4 and all(len(set(train["record"][n : n + 4])) == 1 for n in (0, 4))


def test_each_loader_has_its_own_windows(data):
    module, table = PPGDataModule(data, batch_size=16), data.windows.query("accepted")
    for split in ("train", "val", "test"):
        loader = getattr(module, f"{split}_dataloader")()
        subjects = {subject for batch in loader for subject in batch["subject"]}
        assert subjects == set(table["subject"][table["split"] == split])
    sbp = torch.cat([batch["sbp"] for batch in module.predict_dataloader()])
    np.testing.assert_allclose(sbp, table["ref_sbp"], rtol=1e-6)


def test_epochs_differ_and_workers_change_nothing(data):
    alone, helped = (
        PPGDataModule(data, 8, num_workers=count, steps_per_epoch=3, seed=1).train_dataloader()
        for count in (0, 2)
    )
    first, second = starts(alone), starts(alone)
    assert first != second and [starts(helped), starts(helped)] == [first, second]


def test_another_process_opens_the_store_and_gets_no_copy(data):
    batches = PPGDataModule(data).test_dataloader().dataset
    sent = pickle.dumps(batches)
    assert len(sent) < data._data.signals["ppg"][0].nbytes / 10
    assert torch.equal(pickle.loads(sent)[0]["ppg"], batches[0]["ppg"])


class Records(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.weight, self.seen = nn.Parameter(torch.zeros(())), []

    def training_step(self, batch, index):
        self.seen.append((batch["record"], batch["start_s"].tolist()))
        return self.weight * 1

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


def test_a_trainer_draws_each_epoch_anew_also_after_a_resume(data, tmp_path):
    def fit(epochs, workers, start=None):
        trainer = lightning.Trainer(max_epochs=epochs, enable_checkpointing=False, **QUIET)
        module = PPGDataModule(data, 4, num_workers=workers, steps_per_epoch=2, seed=0)
        trainer.fit(recorder := Records(), module, ckpt_path=start)
        trainer.save_checkpoint(tmp_path / "last.ckpt")
        return recorder.seen

    unbroken = fit(3, 0)
    assert len({str(batch) for batch in unbroken}) == 6
    assert fit(1, 1) + fit(3, 1, tmp_path / "last.ckpt") == unbroken


def test_a_named_one_refuses_a_typo_at_once_and_reads_nothing_before_it_must(tmp_path):
    with pytest.raises(ppg2abp.UserError, match="data.subjects"):
        SimulatedDataModule(subject=3)
    with pytest.raises(ppg2abp.UserError, match="batch_size"):
        SimulatedDataModule(batch_size=0)
    settings = {"cache_dir": tmp_path / "cache", "split.test_fraction": 0, **ONE_PROCESS}
    module = SimulatedDataModule(4, subjects=2, duration_s=30, settings=settings)
    assert not list(tmp_path.iterdir())
    module.prepare_data()
    assert list(tmp_path.iterdir())
    with pytest.raises(ppg2abp.UserError, match="SimulatedDataModule.*no accepted test window"):
        module.test_dataloader()


def test_recordings_without_a_reference_can_be_predicted(tmp_path):
    (root := tmp_path / "phones").mkdir()
    pd.DataFrame({"ppg": simulate(1, 30).ppg}).to_csv(root / "one.csv", index=False)
    module = SmartphoneDataModule(root, fs=125, settings=ONE_PROCESS)
    module.setup("predict")
    (batch,) = module.predict_dataloader()
    assert batch["ppg"].shape == (3, 1, 1024) and batch["sbp"].isnan().all()


def test_recordings_in_memory_are_a_data_set():
    first, second, third = (simulate(number, 30) for number in range(3))
    by_subject = ppg2abp.dataset({"ann": [first, second], "bo": third}, settings=ONE_PROCESS)
    assert by_subject.windows.groupby("subject")["record"].nunique().to_dict() == {
        "ann": 2,
        "bo": 1,
    }

    def raised(mmhg):
        return [ppg2abp.Recording(each.ppg, each.fs, each.abp + mmhg) for each in (first, third)]

    low, high = (ppg2abp.dataset(raised, mmhg=mmhg, settings=ONE_PROCESS) for mmhg in (0, 10))
    assert (high.windows["ref_sbp"] - low.windows["ref_sbp"]).mean() == pytest.approx(10, abs=0.1)
    scores = ppg2abp.evaluate("ridge_calibrated", low, part="all")
    assert scores.metrics["subjects"] == 2 and "stand_in_subjects" in scores.metrics["note_codes"]
    with pytest.raises(ppg2abp.UserError, match="list of ppg2abp.Recording"):
        ppg2abp.dataset([first.ppg])


def load(number):
    return [(0.0, simulate(number, 30))]


def test_a_study_s_columns_are_a_batch_s_labels():
    def two_sites():
        sites = enumerate(["north", "south", "north"])
        return Listing(
            [Entry(f"r{n}", f"s{n}", partial(load, n), columns={"site": s}) for n, s in sites]
        )

    (batch,) = PPGDataModule(ppg2abp.dataset(two_sites, settings=ONE_PROCESS)).predict_dataloader()
    pairs = set(zip(batch["subject"], batch["labels"]["site"], batch["source"], strict=True))
    sites = {"s0": "north", "s1": "south", "s2": "north"}
    assert pairs == {(subject, site, "two_sites") for subject, site in sites.items()}
