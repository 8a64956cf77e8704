"""Several seeds and learning curves, in one comparison, in a sweep and on the leaderboard."""

import json
import shutil
from types import SimpleNamespace

import pandas as pd
import pytest
import yaml

from ppg2abp.cli import main
from ppg2abp.experiments.candidates import FoldFitter
from ppg2abp.experiments.compare_setup import seed_notes

WORDS = ["data.subjects=8", "data.duration_s=50", "workers=1", "folds=2", "split.test_fraction=0"]
WORDS += ["models=[{model:resnet,widths:[4]},rtbp]", "trainer.max_epochs=1"]
WORDS += ["training.batch_size=8", "training.steps_per_epoch=3"]


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


@pytest.fixture(scope="module")
def seeded(tmp_path_factory):
    """A run's folder, and the subjects that each of its fits had."""
    folder, fits, fitted = tmp_path_factory.mktemp("seeded"), [], FoldFitter.fit

    def spy(self, model, fold, *rest):
        fits.append((model.settings.seed, set(fold.train.subjects), fold.test.subjects, fold.val))
        return fitted(self, model, fold, *rest)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(FoldFitter, "fit", spy)
        words = ["seed=3", "seeds=2", "learning_curve=[2]", "figures=pdf", f"output_dir={folder}"]
        assert main(["compare", *WORDS, *words]) == 0
    return folder, fits


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    root = tmp_path_factory.mktemp("swept")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("ppg2abp.experiments.compare.write_comparison_report", lambda *_: None)
        assert main(["compare", "-m", *WORDS, "seed=3,4", f"output_dir={root}"]) == 0
    return root


def test_seeds_give_what_a_sweep_of_them_gives(seeded, swept):
    found = metrics(seeded[0])["models"]["resnet"]["sbp"]
    each = pd.read_csv(swept / "models.csv").query("model == 'resnet'")
    assert found["mae_by_seed"] == pytest.approx(each["sbp_mae"].tolist(), abs=1e-3)
    spread = pd.read_csv(swept / "spread.csv").set_index("model")
    wanted = [2, found["mae"], found["mae_seed_sd"]]
    assert spread.loc["resnet", ["jobs", "sbp_mae", "sbp_mae_sd"]].tolist() == pytest.approx(
        wanted, abs=1e-3
    )
    assert found["mae_seed_sd"] > 0 == spread["sbp_mae_sd"]["rtbp"]
    assert "one_seed" in metrics(swept / each["job"].iloc[0])["note_codes"]


def test_the_files_hold_each_seed(seeded):
    folder, found = seeded[0], metrics(seeded[0])["models"]["resnet"]["sbp"]
    windows = pd.read_csv(folder / "windows.csv").query("scored")
    errors = windows[["resnet_sbp", "seed4/resnet_sbp"]].sub(windows["ref_sbp"], axis=0)
    assert errors.abs().mean().tolist() == pytest.approx(found["mae_by_seed"], abs=2e-3)
    cell = f"{found['mae']:.1f} ± {found['mae_seed_sd']:.2f}"
    assert cell in (text := (folder / "tables.md").read_text("utf-8")) and "SIMULATED" in text
    assert cell.replace("±", r"$\pm$") in (folder / "tables.tex").read_text("utf-8")
    for name in ("gains", "learning_curve", "bland_altman_1_resnet"):
        assert (folder / f"{name}.pdf").read_bytes().startswith(b"%PDF")


def test_a_learning_curve_has_fewer_subjects_and_the_same_tests(seeded):
    folder, fits = seeded
    whole = {(seed, *test): train for seed, train, test, _ in fits if len(train) == 4}
    fewer = {(seed, *test): train for seed, train, test, val in fits if len(train) == 2 and not val}
    assert fewer.keys() == whole.keys() and all(fewer[key] < whole[key] for key in whole)
    assert len(set(map(frozenset, fewer.values()))) > 2  # each seed draws its own
    curve = pd.read_csv(folder / "learning_curve.csv").query("target == 'sbp'")
    maes = curve.set_index(["model", "train_subjects"])["mae"]
    for name in ("resnet", "rtbp", "mean"):
        full = metrics(folder)["models"][name]["sbp"]["mae"]
        assert maes[name, 4] == pytest.approx(full, abs=1e-3) != maes[name, 2]


def test_the_leaderboard_ranks_a_setting_s_mean_over_seeds(swept, seeded, tmp_path):
    source = next(swept.glob("seed-3*"))

    def copy(name, seed, mae, **own):
        folder = shutil.copytree(source, tmp_path / "runs" / name)
        found, config = metrics(folder), yaml.safe_load((folder / "config.yaml").read_text())
        for target in ("sbp", "dbp"):
            found["models"]["resnet"][target]["mae"] = mae
        found["seeds"] = [seed]
        config["models"][0] |= own
        (folder / "metrics.json").write_text(json.dumps(found))
        (folder / "config.yaml").write_text(yaml.safe_dump(config | {"seed": seed}))

    for name, seed, mae in [("lucky", 0, 1), ("lucky again", 0, 1), ("unlucky", 1, 5)]:
        copy(name, seed, mae, kernel=3)
    copy("steady", 0, 2.5, kernel=5)
    shutil.copytree(seeded[0], tmp_path / "runs" / "both")
    shutil.copytree(source, tmp_path / "runs" / "one of both")
    assert main(["compare", f"runs={tmp_path / 'runs'}", f"output_dir={tmp_path / 'out'}"]) == 0
    board = pd.read_csv(tmp_path / "out/leaderboard.csv").query("model == 'resnet'")
    found = board.set_index("run")[["rank", "seeds", "ranked_mae_mean"]]
    assert found[:4].to_numpy().tolist() == [[1, 1, 2.5], *[[2, 2, 3]] * 3]
    both = board.set_index("run")["ranked_mae"]["both"]
    assert found.loc["one of both"][1:].tolist() == pytest.approx([2, both], abs=1e-3)
    assert board["settings"].iloc[0] == "model.kernel=5"


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("learning_curve=[5]", "only 4 training subjects"),
        ("learning_curve=[1]", "2 or more"),
        ("learning_curve=[2] training.folds=3", "needs 3 subjects"),
        ("learning_curve=[2] validation=blocked data.duration_s=130", "leave_subject_out"),
        ("seeds=[0,1]", "whole number"),
        ("figures=png", "pdf, svg"),
        ("-m seed=0,1 seeds=2", "share seeds"),
    ],
)
def test_refusals(words, cause, tmp_path, capsys):
    assert main(["compare", *WORDS, *words.split(), f"output_dir={tmp_path}"]) == 1
    assert cause in capsys.readouterr().err and not any(tmp_path.iterdir())


@pytest.mark.parametrize(("config", "codes"), [({"_instance_": "ab"}, ["same_start"]), ({}, [])])
def test_seeds_say_so_where_they_share_an_instance_s_first_weights(config, codes):
    network = SimpleNamespace(name="mine", is_network=True, config=config)
    assert [note.code for note in seed_notes(SimpleNamespace(seeds=5), [network])] == codes
