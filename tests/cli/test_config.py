import shutil

import hydra
import pytest
import yaml

from ppg2abp.cli import main
from ppg2abp.cli.arguments import parse
from ppg2abp.errors import UserError
from ppg2abp.experiments import config_cache
from ppg2abp.experiments.config import Request, compose, hydra_session
from ppg2abp.experiments.folder import write_config
from ppg2abp.experiments.old_configs import with_old_weights
from ppg2abp.experiments.train import _with_inherited
from ppg2abp.files import packaged
from ppg2abp.inference.checkpoint import load_checkpoint

PATHS = [
    "My data (1)/a,b [x] {y}",
    "epoch=3 & #4",
    'it\'s "quoted" here',
    "${HOME}/\\${x}/$y",
    "José/測定",
    "1e3",
    "C:\\data\\",
]


def config(*words, command="train"):
    return compose(parse(command, list(words)))


@pytest.mark.parametrize("path", PATHS)
def test_a_path_is_taken_as_typed_and_survives_being_saved(path, tmp_path):
    found = config("data=open", f"data.root={path}", f"output_dir={path}")
    assert found["output_dir"] == found["data"]["root"] == path
    assert found["data"]["sets"]["vitaldb"]["root"] == f"{path}/vitaldb"
    write_config(tmp_path / "config.yaml", found)
    assert config("--config", str(tmp_path / "config.yaml"))["data"]["root"].endswith(path)


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("trainer.max_epoch=3", "Did you mean 'trainer.max_epochs'"),
        ("loger=wandb", "Did you mean 'logger'"),
        ("model=casade", "Did you mean 'cascade'"),
        ("trainer.max_epochs=many", "Give a whole number"),
        ("training.batch_size=32.5", "Give a whole number"),
        ("training.batch_size=null", "Give a whole number"),
        ("training.steps_per_epoch=1e3", "Give a whole number"),
        ("workers=two", "Give a whole number"),
        ("split.folds=2.5", "Give a whole number"),
        ("seed=-1", "0 or more"),
        ("training.lr=nan", "Give a number"),
        ("training.stages=[two]", "Give a name"),
        ("training=3", "one by one"),
        ("overwrite=yes", "true or false"),
        ("model.widths=8", "Give a [list]"),
        ("cross_validate=first", "Give a [list]"),
        ("~seed", "cannot be removed"),
        ("~logger", "cannot be removed"),
        ("seed=1,2", "--multirun"),
        ("seed=(1", "Cannot read"),
        ("stray", "Cannot read"),
        ("--seed=1", "Unknown option"),
        ("data=uci", "data.root is not set"),
        ("hydra/launcher=submitit_slurm", "Add --multirun"),
        ("hydra.run.dir=out", "output_dir"),
        ("--config absent.yaml", "not found"),
        ("+loss_fn=huber", "Unknown setting 'loss_fn'"),
        ("+training.momentum=0.9", "Unknown setting 'training.momentum'"),
        ("+split.stratify=true", "Unknown setting 'split.stratify'"),
        ("+logger.colour=red", "Unknown setting 'logger.colour'"),
        ("data.subjects=many", "Give a whole number"),
        ("init_from=default model=ridge", "brings its own model"),
        ("init_from=default model.dropout=0.45", "brings its own model"),
        ("init_from=default preprocess.high_hz=9", "brings its own preprocess"),
        ("init_from=default preprocess=sech_paper", "brings its own preprocess"),
        ("calibration=3", "calibration"),
        ("trainer.devices=1.5", "trainer"),
        ("trainer.precision=7", "trainer"),
        ("trainer.max_epochs=0", "trainer"),
    ],
)
def test_a_bad_setting_gives_one_line(words, said, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["train", *words.split()]) == 1
    error = capsys.readouterr().err
    assert said in error
    assert error.count("\n") == 1
    assert not list(tmp_path.iterdir())


def test_a_gates_setting_asks_for_its_gate():
    with pytest.raises(UserError, match="quality=default"):
        config("quality.motion=null", command="predict")


def test_measures_may_be_fractions_and_optional_settings_null():
    found = config("preprocess.high_hz=9.5", "preprocess.stop_db=20.5", "training.patience=null")
    assert (found["preprocess"]["stop_db"], found["training"]["patience"]) == (20.5, None)


def test_config_dir_adds_to_the_packaged_groups(tmp_path):
    folder = tmp_path / "my configs (é)"
    (folder / "model").mkdir(parents=True)
    (folder / "model" / "mine.yaml").write_text("name: mine\n_target_: lab.Net\ndropout: 0\n")
    found = config("--config-dir", str(folder), "model=mine", "model.dropout=0.5", "data=simulated")
    assert found["model"] == {"name": "mine", "_target_": "lab.Net", "dropout": 0.5}


def test_a_saved_config_takes_overrides_groups_and_newer_defaults(tmp_path):
    saved = config("model=ridge", "seed=5", "overwrite=true", "quality=none")
    del saved["training"]["group"], saved["logger"]
    write_config(file := tmp_path / "config.yaml", saved)
    found = config("--config", str(file), "trainer=gpu", "model.clip=0.05")
    assert (found["seed"], found["model"]["name"], found["model"]["clip"]) == (5, "ridge", 0.05)
    assert found["quality"] == {}
    assert found["trainer"]["accelerator"] == "gpu"
    assert found["training"]["group"] == config()["training"]["group"]
    assert found["overwrite"] is False
    with pytest.raises(UserError, match="Use the command that wrote"):
        config("--config", str(file), command="evaluate")


@pytest.mark.parametrize("content", [b"", b"[1, 2]", b"a: [", b"\xff\xfe\x00", b"just words"])
def test_a_file_that_is_no_config_is_named(content, tmp_path):
    (file := tmp_path / "odd.yaml").write_bytes(content)
    with pytest.raises(UserError, match="odd.yaml"):
        config("--config", str(file))


def test_the_papers_recipe_is_one_experiment():
    found = config("experiment=paper_10fold", "data.root=x")
    wanted = {"stages": "two", "folds": 10, "weight_decay": 0, "schedule": "constant"}
    assert found["training"] | wanted | {"crop_samples": None} == found["training"]
    assert found["model"]["name"] == "cascade_paper"
    assert not any(value for key, value in found["augment"].items() if key != "_target_")
    assert yaml.safe_load(yaml.safe_dump(found)) == found


def test_a_config_from_the_cache_is_hydras_own_and_keeps_no_earlier_override():
    choices = ["experiment=demo", "model=resnet"]
    with hydra_session(Request("train")):
        for words in (["seed=3", "model.widths=[4]", "preprocess.fs_hz=64"], ["workers=1"]):
            found = config_cache.compose_config("train", choices, words)
            assert found == hydra.compose("train", choices + words)


def test_an_edited_config_is_read_again(tmp_path, monkeypatch):
    folder = shutil.copytree(packaged("configs"), tmp_path / "configs")
    for module in ("config", "config_cache"):
        monkeypatch.setattr(f"ppg2abp.experiments.{module}.packaged", lambda _: folder)
    assert config("scheduler=cosine")["scheduler"]
    (folder / "scheduler/cosine.yaml").write_text("_target_: lab.edited\n")
    assert config("scheduler=cosine")["scheduler"] == {"_target_": "lab.edited"}


def test_a_bare_manifest_is_pointed_to_its_setting(tmp_path):
    (manifest := tmp_path / "manifest.csv").touch()
    with pytest.raises(UserError, match=r"data=manifest data\.root=.*manifest\.csv"):
        parse("evaluate", [str(manifest)])


@pytest.mark.parametrize("start", ["default", "default_v2", "default_v1"])
def test_model_cascade_fits_any_cascade_that_is_fine_tuned(start):
    asked = compose(Request("train", [f"init_from={start}", "model=cascade"]))
    assert _with_inherited(asked)["model"] == load_checkpoint(start).model


def test_an_old_run_s_encoder_keeps_its_weights():
    old = {"training": {"encoder_from": "default", "lr": 0.1}}
    assert with_old_weights(old, "_v2") == {"training": {"encoder_from": "default_v2", "lr": 0.1}}
