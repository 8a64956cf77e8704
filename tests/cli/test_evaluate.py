import json

import numpy as np
import pandas as pd
import pytest
import wfdb

from ppg2abp.cli import main
from ppg2abp.data.simulator import simulate


def run(folder, *arguments):
    assert main(["evaluate", *arguments, "workers=1", f"output_dir={folder}"]) == 0
    return json.loads((folder / "metrics.json").read_text())


def write_records(root, splits, raise_mmhg=0):
    """WFDB records r0, r1, ...; `splits` holds (simulated person, subject, split) for each."""
    root.mkdir()
    for number, (person, _, split) in enumerate(splits):
        recording = simulate(person, duration_s=100)
        abp = recording.abp + raise_mmhg * (split == "test")
        signals = np.column_stack([recording.ppg, abp])
        wfdb.wrsamp(
            f"r{number}",
            125,
            ["NU", "mmHg"],
            ["PLETH", "ABP"],
            signals,
            fmt=["16"] * 2,
            write_dir=root,
        )
    rows = [f"r{n},{subject},{split}" for n, (_, subject, split) in enumerate(splits)]
    (root / "subjects.csv").write_text("\n".join(["record,subject,split", *rows]))
    return ["data=mimic3", f"data.root={root}"]


CLEAN = [(20, "a", "train"), (21, "b", "train"), (22, "c", "test"), (23, "d", "test")]


def test_metrics_follow_from_windows_csv_and_the_baselines_from_train(trained, tmp_path):
    data = write_records(tmp_path / "data", CLEAN)
    metrics = run(tmp_path / "out", f"checkpoint={trained}", *data, "calibration=every_30s")
    table = pd.read_csv(tmp_path / "out" / "windows.csv")
    scored = table[table["scored"]]
    assert (metrics["subjects"], metrics["windows"], metrics["coverage"]) == (2, 18, 1)
    assert not metrics["audit"]["leak"] and (scored["cuff_age_s"] > 0).all()
    assert {"cascade", "offset", "scaling", "mean", "hold_cuff", "blend"} <= set(metrics["models"])
    for name, column in (("cascade", "sbp"), ("hold_cuff", "hold_cuff_sbp")):
        mae = (scored[column] - scored["ref_sbp"]).abs().mean()
        assert metrics["models"][name]["sbp"]["mae"] == pytest.approx(mae, abs=0.01)
    assert table["hold_cuff_sbp"][:4].tolist() == [table["ref_sbp"][0]] * 4
    assert sum(row["windows"] for row in metrics["by_cuff_age"] if row["model"] == "mean") == 18


def test_the_test_reference_reaches_no_estimate_and_no_baseline(trained, tmp_path):
    tables = []
    for name, raised in (("plain", 0), ("raised", 30)):
        run(
            tmp_path / name,
            f"checkpoint={trained}",
            *write_records(tmp_path / f"{name}-data", CLEAN, raised),
        )
        tables.append(pd.read_csv(tmp_path / name / "windows.csv"))
    assert (tables[1]["ref_sbp"] - tables[0]["ref_sbp"]).mean() == pytest.approx(30, abs=0.1)
    pd.testing.assert_frame_equal(*(table[["sbp", "sbp_low", "mean_sbp"]] for table in tables))


@pytest.mark.parametrize(
    ("added", "key", "found"),
    [((24, "a", "test"), "shared_subjects", ["a"]), ((20, "e", "test"), "duplicate_windows", 12)],
)
def test_a_leak_in_the_data_is_reported(trained, tmp_path, capsys, added, key, found):
    data = write_records(tmp_path / "data", [*CLEAN, added])
    metrics = run(tmp_path / "out", f"checkpoint={trained}", *data)
    assert metrics["audit"]["leak"] and metrics["audit"][key] == found
    assert (
        "LEAK" in capsys.readouterr().out and "LEAK" in (tmp_path / "out/report.html").read_text()
    )


def test_a_checkpoint_on_its_own_subjects_is_a_leak_and_its_test_split_is_not(trained, tmp_path):
    own = [f"checkpoint={trained}", "data.subjects=10", "data.duration_s=100"]
    assert (
        len(run(tmp_path / "all", *own, "part=all")["audit"]["checkpoint_training_subjects"]) == 6
    )
    test, after_training = (
        run(tmp_path / "test", *own),  # part=auto sees that it has trained on the train split
        json.loads((trained / "metrics.json").read_text()),
    )
    assert not test["audit"]["leak"] and test["models"] == after_training["models"]


def test_without_a_reference_coverage_is_reported(trained, tmp_path):
    (tmp_path / "study").mkdir()
    np.savetxt(tmp_path / "study/a.csv", simulate(duration_s=100, motion=0.3).ppg)
    (tmp_path / "study/manifest.csv").write_text("subject,ppg,fs\na,a.csv,125\n")
    metrics = run(
        tmp_path / "out",
        f"checkpoint={trained}",
        "data=manifest",
        f"data.root={tmp_path / 'study'}",
    )
    assert metrics["models"] == {} and 0.2 < metrics["coverage"] < 0.8


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["data=mimic3", "data.root=nowhere"], "nowhere"),
        (["calibraton=first"], "Did you mean 'calibration'"),
        (["calibration=hourly"], "every_30min"),
        (["checkpoint=nothing"], "shipped name"),
    ],
)
def test_bad_settings_get_one_line_and_write_nothing(tmp_path, capsys, arguments, cause):
    assert main(["evaluate", *arguments, f"output_dir={tmp_path / 'out'}"]) == 1
    error = capsys.readouterr().err
    assert cause in error and error.count("\n") == 1 and not (tmp_path / "out").exists()


def test_without_a_train_split_the_other_people_s_mean_is_a_baseline(trained, tmp_path):
    everyone = [(20 + n, name, "test") for n, name in enumerate("abcde")]
    data = write_records(tmp_path / "data", everyone, raise_mmhg=40)
    models = run(tmp_path / "out", f"checkpoint={trained}", *data)["models"]
    scored = pd.read_csv(tmp_path / "out" / "windows.csv").query("scored")
    means = scored.groupby("subject")["ref_sbp"].mean()
    of_the_others = scored["subject"].map((means.sum() - means) / 4)
    assert scored["cohort_mean_sbp"].to_numpy() == pytest.approx(of_the_others, abs=0.5)
    assert models["cascade"]["sbp"]["trivial"] == "cohort_mean"
