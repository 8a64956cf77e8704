import re

import pytest
import yaml

from ppg2abp.cli import main
from ppg2abp.cli.arguments import parse
from ppg2abp.cli.usage import COMMANDS
from ppg2abp.experiments.config import compose, leaves


def said(capsys, *words, status=0):
    assert main(list(words)) == status
    return capsys.readouterr()[status]


@pytest.mark.parametrize(
    "words", [*COMMANDS, "train trainer=ddp model=ridge logger=wandb search=default"]
)
def test_help_names_every_setting(words, capsys):
    command, *choices = words.split()
    text, config = said(capsys, command, *choices, "--help"), compose(parse(command, choices))
    names = {key.rpartition(".")[2] for key, _ in leaves(config)}
    assert not {name for name in names if not re.search(rf"\b{name}[:=]", text)}


def test_help_and_cfg_know_a_user_s_configs(tmp_path, capsys):
    files = {
        "a/model/mine.yaml": "defaults: [resnet]\nname: mine\nkernel: 11 # odd",
        "b/experiment/lab/one.yaml": "# @package _global_\ndefaults:\n- override /model: mine\n",
        "b/model/torn.yaml": "defaults: [",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    words = ["train", "--config-dir", str(tmp_path / "a"), f"--config-dir={tmp_path / 'b'}"]
    text = said(capsys, *words, "experiment=lab/one", "--help")
    assert all(each in text for each in ("|mine|", "|lab/one|", "kernel: 11 # odd", "dropout:"))
    assert "model=torn:" in said(capsys, *words, "model=torn", "-h")
    assert "Did you mean 'mine'" in said(capsys, *words, "model=mien", "-h", status=1)
    config = yaml.safe_load(said(capsys, *words, "experiment=lab/one", "--cfg", "job"))
    assert (config["model"]["kernel"], config["model"]["stride"]) == (11, 4)


def test_cfg_prints_a_resolved_config_that_repeats_the_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text = said(capsys, "train", "preprocess.fs_hz=100", "--cfg=job", "--resolve")
    assert yaml.safe_load(text)["model"]["fs_hz"] == 100 and not list(tmp_path.iterdir())
    (tmp_path / "saved.yaml").write_text(text)
    assert said(capsys, "train", "--config", "saved.yaml", "-c", "job") == text
    for words in ("--cfg hydra", "--cfg", "--cfg job -m"):
        assert "--cfg job" in said(capsys, "train", *words.split(), status=1)
