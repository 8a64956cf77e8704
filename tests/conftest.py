import gc
import os
from pathlib import Path

import pytest

# Tests run side by side, so each keeps to one thread.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
gc.set_threshold(50_000)  # each full collection walks all of torch and pandas
os.fsync = lambda _: None  # it waits for the disk at every file, and matters only in a power cut

# Drawing a report's figures takes longer than training a tiny model, so only these tests do it.
DRAWING = ("reports", "test_docs.py", "test_walkthrough.py", "test_compare_seeds.py")


def save_blank(figure, file, format=None, **_):
    from PIL import Image

    if format == "png":  # wandb reads it back
        Image.new("L", (1, 1)).save(file, "png")
    else:
        file.write(b"<svg/>")


@pytest.fixture(scope="module", autouse=True)
def undrawn_figures(request):
    """Stubs a method: a module first imported under a function's stub would keep that for good."""
    with pytest.MonkeyPatch.context() as patch:
        if not set(DRAWING) & set(request.path.parts[-2:]):
            patch.setattr("matplotlib.figure.Figure.savefig", save_blank)
        yield


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PPG2ABP_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def real_data():
    root = os.environ.get("PPG2ABP_DATA")
    if not root or not Path(root).is_dir():
        pytest.skip("set PPG2ABP_DATA to the folder of real recordings")
    return Path(root)


@pytest.fixture(scope="session")
def tiny():
    """Overrides that make `train` take about a second."""
    return [
        "data.subjects=10",
        "data.duration_s=100",
        "model.widths=[8,8]",
        "model.refiner_widths=[4]",
        "training.batch_size=32",
        "training.steps_per_epoch=25",
        "trainer.max_epochs=2",
        "workers=1",
    ]


@pytest.fixture(scope="session")
def trained(tmp_path_factory, tiny):
    """The folder of a small cascade's run on the simulator."""
    from ppg2abp.cli import main

    folder = tmp_path_factory.mktemp("trained")
    assert main(["train", *tiny, f"output_dir={folder}"]) == 0
    return folder


@pytest.fixture(scope="session")
def default_recipe():
    import yaml

    from ppg2abp.data.prepare import Recipe
    from ppg2abp.dsp.preprocess import Preprocess
    from ppg2abp.files import packaged

    preprocess, quality = (
        yaml.safe_load((packaged("configs") / group / "default.yaml").read_text())
        for group in ("preprocess", "quality")
    )
    return Recipe(Preprocess(**preprocess), quality)


@pytest.fixture(scope="session")
def simulated_set(tmp_path_factory, default_recipe):
    from ppg2abp.data.dataset import load_dataset

    options = {"name": "simulated", "subjects": 12, "duration_s": 200, "seed": 7}
    return load_dataset(options, default_recipe, tmp_path_factory.mktemp("store"))


@pytest.fixture(scope="session")
def with_references():
    """A data set whose reference pressures are raised by what a function gives for each window."""

    def changed(data, raise_mmhg):
        class Changed(type(data)):
            def read(self, columns=None):
                windows = super().read(columns)
                for name in windows.table.columns.intersection(["ref_sbp", "ref_dbp", "ref_map"]):
                    windows.table[name] += raise_mmhg(windows.table)
                return windows

        return Changed(**vars(data))

    return changed


@pytest.fixture(scope="session")
def set_with_channels(tmp_path_factory, default_recipe):
    """Six simulated people with an ECG, an accelerometer, an age and a sex."""
    from dataclasses import replace

    from ppg2abp.data.dataset import load_dataset

    options = {"name": "simulated", "subjects": 6, "duration_s": 100, "demographics": True}
    recipe = replace(default_recipe, channels=("acc", "ecg"))
    return load_dataset(options, recipe, tmp_path_factory.mktemp("channels"))


@pytest.fixture
def fit(set_with_channels, tmp_path_factory):
    """Fits a model for a few steps as `train` does, on four of those people, and scores nothing."""
    from ppg2abp.data.partition import Fold
    from ppg2abp.experiments import api, train
    from ppg2abp.experiments.fitting import checked_model
    from ppg2abp.models.build import config_of
    from ppg2abp.training.fit import fit_weights
    from ppg2abp.validation import validated

    def fit(model, changes=None, data=set_with_channels):
        brief = {"training.batch_size": 8, "training.steps_per_epoch": 3, "trainer.max_epochs": 1}
        given = {"model": model if isinstance(model, str | dict) else config_of(model)}
        settings = validated(train.Settings, api.config_for("train", given, brief, changes))
        fold = Fold(data.where(range(4)), data.where([5]), data.where([4]))
        loop = settings.loop(tmp_path_factory.mktemp("loop"))
        fitted = fit_weights(checked_model(settings.model), fold, settings.training, loop)
        fitted.settings = settings
        return fitted

    return fit
