"""One table and one cuff sheet, through `predict`, `evaluate`, `train` and `adapt`."""

import json
import shutil
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
import torch

from ppg2abp.cli import main
from ppg2abp.data.simulator import simulate
from ppg2abp.experiments import adapt, predict_person, predict_study
from ppg2abp.inference.checkpoint import load_checkpoint
from ppg2abp.inference.provenance import subject_hash
from ppg2abp.reports.evaluation import write_evaluation_report

ZONE = "timezone=Europe/Berlin"
PEOPLE = {"anna": 165, "ben": 105, "=cy": 135}
# A week apart, on either side of the change to summer time.
STARTS = [datetime(2025, 3, day, 9, tzinfo=ZoneInfo("Europe/Berlin")) for day in (24, 31)]
# Of each person: seconds from the visit's start, and the reading's rise above their level.
TAKEN = [(0, 12, 0), (0, 44, 6), (0, 50, None), (0, 9000, 1), (1, 20, -10), (1, 52, 4)]
LEFT_OUT = {"failed": 3, "outside_recordings": 3, "no_session": 1}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    root, rows, sheet = tmp_path_factory.mktemp("trial"), [], ["participant,time,sbp,dbp"]
    for number, (who, level) in enumerate(PEOPLE.items()):
        for visit, start in enumerate(STARTS):
            (folder := root / f"{number}-{visit}").mkdir()
            ppg, head = simulate(number, 64, 64, seed=visit).ppg, f"{start.timestamp()}\n64"
            np.savetxt(folder / "BVP.csv", ppg, "%.2f", header=head, comments="")
            rows.append(
                [who, f"v{visit}", folder.name, 25 + 20 * number, "FMF"[number], number % 2]
            )
        for visit, time_s, rise in TAKEN:
            pressures = "---,---" if rise is None else f"{level + rise},{level - 50 + rise}"
            sheet.append(f"{who},{STARTS[visit] + timedelta(seconds=time_s):%F %T},{pressures}")
    columns = ["subject", "session", "ppg", "age", "sex", "arm"]
    pd.DataFrame(rows[::-1], columns=columns).to_csv(root / "manifest.csv", index=False)
    (root / "cuff.csv").write_text("\n".join([*sheet, "dora,2025-03-24 09:00:12,120,80\n"]))
    return root


@pytest.fixture
def copied(study, tmp_path):
    return shutil.copytree(study, tmp_path / "study")


def undrawn(patch, *pages):
    for page in pages:
        patch.setattr(f"ppg2abp.experiments.{page}_report", lambda *given: None)


@pytest.fixture
def run(trained, tmp_path, monkeypatch):
    """A command without its reports, which take most of its time. It gives the output folder."""
    undrawn(monkeypatch, "predict_recording.write_prediction", "predict_study.write_study")
    undrawn(monkeypatch, "evaluate.write_evaluation")

    def command(name, *words, out="out", code=0):
        start = [f"checkpoint={trained}"] * (name != "train") + ["abp=false"] * (name == "predict")
        words = [*start, "workers=1", f"output_dir={tmp_path / out}", *map(str, words)]
        assert main([name, *{w.split("=")[0]: w for w in words}.values()]) == code
        return tmp_path / out

    return command


def data(root, zone=ZONE):
    return ["data=manifest", f"data.root={root}", *[f"data.{zone}"] * bool(zone)]


def metrics(folder):
    return json.loads((folder / "metrics.json").read_bytes())


def note(folder, code):
    found = metrics(folder)
    return dict(zip(found["note_codes"], found["notes"], strict=True)).get(code)


def table(folder, name):
    return pd.read_csv(folder / f"{name}.csv")


@pytest.fixture(scope="module")
def both(study, trained, tmp_path_factory):
    """The folders of `predict`, in two processes, and `evaluate`, after one reading a person."""
    out = tmp_path_factory.mktemp("both")
    words = [f"checkpoint={trained}", "calibration=first_of_subject", "cuff_method=offset"]
    with pytest.MonkeyPatch.context() as patch:
        undrawn(patch, "predict_recording.write_prediction")
        own = [str(study / "manifest.csv"), ZONE, "workers=2", f"output_dir={out / 'p'}"]
        assert main(["predict", *own, *words]) == 0
    own = [*data(study), "workers=1", "beside=[]", f"output_dir={out / 'e'}"]
    assert main(["evaluate", *own, *words]) == 0
    return out / "p", out / "e"


@pytest.mark.parametrize("command", [0, 1], ids=["predict", "evaluate"])
def test_every_reading_is_accounted_for(both, command):
    found, readings = metrics(both[command]), table(both[command], "readings")
    counts = {"total": 19, "calibration": 3, "scored": 9, "other_split": 0, "left_out": 7}
    assert found["readings"] == counts | {"reasons": LEFT_OUT} and readings["where"].is_unique
    own = readings[readings["subject"] == "anna"]
    assert own["reason"].fillna(own["use"]).tolist() == [
        *("calibration", "scored", "failed", "outside_recordings", "scored", "scored")
    ]
    assert own["time"].iloc[[0, 4]].tolist() == [
        *("2025-03-24T09:00:12+01:00", "2025-03-31T09:00:20+02:00")
    ]
    held = found["models"]["hold_cuff"]
    assert held["sbp"]["mae"] == pytest.approx((6 + 10 + 4) / 3)
    assert held["tracking"]["sbp"]["change_mae"] == pytest.approx((16 + 14) / 2)
    error = (readings["sbp_estimate"] - readings["sbp"]).abs().mean()
    assert found["models"]["cascade"]["sbp"]["mae"] == pytest.approx(error, abs=1e-3)
    groups = {
        key: {row["group"] for row in found[f"by_{key}"]} for key in ("cuff_age", "arm", "sex")
    }
    assert groups == {"cuff_age": {"0-5 min", "about 1 week"}, "arm": {"0", "1"}, "sex": {"F", "M"}}
    page = (both[command] / "report.html").read_text(encoding="utf-8")
    assert all(text in page for text in ("Every cuff reading", "Four-quadrant", "By arm", "awake"))


def test_predict_and_evaluate_agree(both):
    predicted, evaluated = (metrics(folder)["models"] for folder in both)
    for name in ("cascade", "hold_cuff", "hr_clock", "cohort_mean"):
        assert predicted[name]["sbp"]["mae"] == pytest.approx(
            evaluated[name]["sbp"]["mae"], abs=0.01
        )


def test_a_persons_calibration_carries_to_their_next_session_and_to_nobody_else(both):
    out = both[0]
    people, sessions = table(out, "participants").set_index("subject"), table(out, "sessions")
    assert sessions["sbp"][::2].tolist() == pytest.approx([135, 105, 165], abs=8)
    assert people.loc["ben", ["age", "sex", "arm", "sessions"]].tolist() == [45, "M", 1, 2]
    assert people["held_sbp_mae"].tolist() == pytest.approx([20 / 3] * 3, abs=1e-3)
    assert sessions["session"].tolist() == ["v0", "v1"] * 3 and sessions["calibrated"].all()
    windows = table(out, "windows")
    own = windows[(windows["subject"] == "anna") & (windows["session"] == "v1")]
    assert len(windows) == 6 * 7 and own["held_sbp"].eq(165).all()
    assert own["cuff_age_s"].iloc[0] == pytest.approx(7 * 86_400 - 3600, abs=20)
    assert own["sbp"].tolist() == table(out / "anna_v1", "windows")["sbp"].tolist()
    assert 'href="anna_v1/report.html"' in (out / "report.html").read_text(encoding="utf-8")


def test_a_study_has_wear_time_and_hrv(both):
    out = both[0]
    sessions, spans = table(out, "sessions"), table(out, "hrv")
    assert sessions["worn_h"].tolist() == pytest.approx([7 * 8.192 / 3600] * 6, abs=1e-3)
    assert spans["session"].equals(sessions["session"]) and spans["period"].eq("awake").all()
    assert sessions["rmssd_ms"].tolist() == pytest.approx(spans["rmssd_ms"].tolist(), abs=1e-3)
    means = sessions.groupby("subject", sort=False)["rmssd_ms"].mean().tolist()
    assert table(out, "participants")["rmssd_ms"].tolist() == pytest.approx(means, abs=2e-3)


@pytest.mark.parametrize("command", ["predict", "evaluate"])
def test_local_cuff_times_on_utc_are_a_loud_warning_with_both_clocks(run, study, command, capsys):
    words = [study / "manifest.csv"] if command == "predict" else data(study, None)
    out = run(command, *words)
    warning = note(out, "readings_left_out")
    assert "16 of 16" in warning and "timezone" in warning and note(out, "cuff_clock")
    assert "from 2025-03-24 08:00 to" in warning and "from 2025-03-24 09:00 to" in warning
    assert not metrics(out)["models"] and "READINGS LEFT OUT" in capsys.readouterr().out


def test_a_scored_reading_reaches_no_estimate(run, copied, both):
    sheet = copied / "cuff.csv"
    sheet.write_text(sheet.read_text().replace("171,121", "200,130").replace("155,105", "90,50"))
    words = [ZONE, "calibration=first_of_subject", "cuff_method=offset", "subject=Anna"]
    own = table(run("predict", copied / "manifest.csv", *words), "windows")
    assert own["ref_sbp"].max() == 200 and set(own["subject"]) == {"anna"}
    assert own["sbp"].tolist() == pytest.approx(table(both[0], "windows")["sbp"][-14:].tolist())


def test_by_default_every_reading_calibrates_and_none_is_scored(run, study):
    out = run("predict", study / "manifest.csv", ZONE, "subject=ben")
    found, readings = metrics(out), table(out, "readings")
    assert (found["readings"]["calibration"], found["readings"]["scored"]) == (4, 0)
    assert not found["models"] and found["population"] == "awake"
    assert readings["sbp_before"][1] == table(out / "ben_v0", "windows")["sbp"][4]


@pytest.mark.parametrize("command", ["predict", "evaluate"])
def test_the_span_around_a_reading_can_be_set(run, study, both, command):
    words = [study / "manifest.csv", ZONE] if command == "predict" else data(study)
    words += ["calibration=first_of_subject", "cuff_method=offset", "reading_span_s=4"]
    narrow, wide = (table(out, "readings") for out in (run(command, *words), both[0]))
    sbp = table(both[0] / "anna_v1", "windows")["sbp"]
    for readings, windows in ((narrow, sbp[2:3]), (wide, sbp[:5])):
        estimate = readings.set_index("sbp").loc[155, "sbp_estimate"]
        assert estimate == pytest.approx(windows.mean(), abs=0.05)


def test_an_interrupted_study_redoes_only_what_a_new_reading_changes(run, copied, monkeypatch):
    done, predict = [], predict_person._predict_session

    def counted(batch, visit, *rest):
        done.append(visit.folder)
        return predict(batch, visit, *rest)

    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(predict_person, "_predict_session", counted)
    with monkeypatch.context() as patch:
        patch.setattr(predict_study, "_score", stop)
        run("predict", copied / "manifest.csv", ZONE, code=130)
    sheet = copied / "cuff.csv"
    sheet.write_text(sheet.read_text().replace("111,61", "121,71"))
    out = run("predict", copied / "manifest.csv", ZONE)
    assert done[6:] == ["ben_v0", "ben_v1"] and len(table(out, "sessions")) == 6
    run("predict", copied / "manifest.csv", ZONE, code=1)  # it has finished


def test_an_unreadable_session_is_named_and_its_readings_too(run, copied):
    (copied / "0-1" / "BVP.csv").write_text("no signal")
    noise = np.random.default_rng(0).normal(size=4096)
    head = f"{STARTS[0].timestamp()}\n64"
    np.savetxt(copied / "2-0" / "BVP.csv", noise, "%.2f", header=head, comments="")
    out = run("predict", copied / "manifest.csv", ZONE, "calibration=first_of_subject")
    sessions, found = table(out, "sessions").set_index("record"), metrics(out)
    assert "0-1" in sessions.loc["0-1", "error"] and sessions["error"].count() == 1
    assert found["readings"]["total"] == 19 and note(out, "skipped")
    reasons = found["readings"]["reasons"]
    assert (reasons["unreadable_recording"], reasons["no_accepted_window"]) == (3, 2)
    assert metrics(run("evaluate", *data(copied), out="e"))["readings"]["reasons"] == reasons
    assert sessions.loc["2-1", "calibrated"] and sessions.loc["2-0", "accepted"] == 0
    assert table(out, "windows")["population"].eq("awake").all()


@pytest.mark.parametrize(
    ("word", "cause"),
    [
        ("cuff=120/80", "no sheet of readings"),
        ("age=50", "Make it a column"),
        ("start=2025-03-24 09:00", "Make it a column"),
        ("calibration=anna.json", "one person's"),
        ("calibration=weekly", "every_30min"),
        ("subject=anne", "anna"),
    ],
)
def test_what_suits_one_recording_is_refused_for_a_study(run, study, capsys, word, cause):
    assert not run("predict", study / "manifest.csv", word, code=1).exists()
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


def test_a_sheet_of_several_people_is_never_merged(run, study, capsys):
    words = [study / "1-0", f"cuff={study / 'cuff.csv'}", ZONE]
    run("predict", *words, code=1)
    assert "subject=" in capsys.readouterr().err
    readings = table(run("predict", *words, "subject=ben"), "readings")
    assert readings["sbp"][readings["used"]].tolist() == [105, 111]


@pytest.mark.parametrize("way", ["file", "folder", "predict table", "evaluate table"])
def test_start_and_timezone_work_wherever_a_recording_is_read(run, tmp_path, way):
    (root := tmp_path / "clips").mkdir()
    start, ppg = "2025-07-01 09:00:00", simulate(0, 40, 64).ppg
    pd.DataFrame({"time_s": np.arange(len(ppg)) / 64, "ppg": ppg}).to_csv(
        root / "a.csv", index=False
    )
    (root / "a_cuff.csv").write_text("time,sbp,dbp\n2025-07-01T07:00:20Z,130,80\n")
    manifest = tmp_path / "manifest.csv"
    row = f"a,clips/a.csv,clips/a_cuff.csv,{start},Europe/Berlin"
    manifest.write_text(f"subject,ppg,cuff,start,timezone\n{row}\n")
    words = {
        "file": ["predict", root / "a.csv", "cuff=beside", f"start={start}", ZONE],
        "folder": [
            *("evaluate", "data=smartphone", f"data.root={root}", f"data.start={start}"),
            f"data.{ZONE}",
        ],
        "predict table": ["predict", manifest],
        "evaluate table": ["evaluate", *data(manifest, None)],
    }
    readings = table(run(*words[way]), "readings")
    assert readings[["time_s", "used"]].to_numpy().tolist() == [[20, True]]


QUICK = ["training.steps_per_epoch=2", "trainer.max_epochs=1"]


def weights(checkpoint):
    return torch.cat([each.flatten() for each in checkpoint.estimator.members[0].parameters()])


def test_adapting_over_folds_of_people(run, study, trained, monkeypatch, capsys):
    fits, fit = [], adapt.FoldRunner.run
    monkeypatch.setattr(
        adapt.FoldRunner, "run", lambda *given: fits.append(given[1]) or fit(*given)
    )
    monkeypatch.setattr(
        "ppg2abp.experiments.evaluate.write_evaluation_report", write_evaluation_report
    )
    out = run("adapt", *data(study), *QUICK, "folds=3")
    found, start = metrics(out), load_checkpoint(trained)
    assert [len(fold.train.subjects) for fold in fits] == [2, 2, 2, 3]
    assert not any(set(fold.train.subjects) & set(fold.test.subjects) for fold in fits)
    assert (found["model"], found["start"]) == (f"{start.label}_adapted", start.label)
    assert not found["audit"]["leak"] and not found["personal"] and found["subjects"] == 3
    for rival in (start.label, "hold_cuff"):
        pair = {"model": found["model"], "against": rival, "target": "sbp"}
        (row,) = (row for row in found["differences"] if pair.items() <= row.items())
        own, other = (found["models"][name]["sbp"]["mae"] for name in (found["model"], rival))
        assert row["difference"] == pytest.approx(own - other)
        assert row["difference_ci"][0] <= row["difference"] <= row["difference_ci"][1]
    plain = metrics(run("evaluate", *data(study), "calibration=first_of_subject", out="plain"))
    assert found["models"][start.label]["sbp"]["mae"] == pytest.approx(
        plain["models"]["cascade"]["sbp"]["mae"]
    )
    rows = pd.DataFrame(found["contrasts"]).query("target == 'sbp'")
    assert set(rows["verdict"]) == {"too_few_subjects"}
    own, before = (found["models"][name]["sbp"]["mae"] for name in (found["model"], start.label))
    assert rows["difference"].iloc[0] == pytest.approx(own - before)
    rivals = rows.groupby("calibration")["against"].agg(list)
    assert rivals["first_of_subject"][:2] == [start.label, "hold_cuff"]
    assert rivals["none"][0] == start.label and rivals["none"][1] in ("mean", "demographics")
    assert "Did adapting help?" in capsys.readouterr().out
    assert "Did adapting help?" in (out / "report.html").read_text(encoding="utf-8")

    kept = load_checkpoint(out)
    assert not weights(kept).equal(weights(start))
    assert {subject_hash("anna"), *start.provenance.subjects} <= set(kept.provenance.subjects)
    words = [f"checkpoint={out}", study / "manifest.csv", ZONE, "calibration=none"]
    assert note(run("predict", *words, out="again"), "leak")


def test_a_first_visit_may_train_if_that_is_declared_but_never_a_later_one(run, copied):
    personal = [*data(copied), "split.by=session"]
    out = run("train", *personal, "model.widths=[8,8]", "model.refiner_widths=[4]", *QUICK)
    found = metrics(out)
    assert found["personal"] and not found["audit"]["leak"] and "PERSONAL" in note(out, "personal")
    assert set(table(out, "windows")["session"]) == {"v1"}
    own = found["models"]["mean"]["sbp"]  # the guess knows each person's first visit too
    assert own["mae"] == pytest.approx((13 + 1) / 2)

    undeclared = metrics(run("evaluate", *data(copied), f"checkpoint={out}", out="undeclared"))
    assert undeclared["audit"]["leak"] and not undeclared["personal"]
    first = metrics(run("evaluate", *personal, f"checkpoint={out}", "part=train", out="first"))
    assert first["audit"]["leak"]


def test_adapting_on_earlier_sessions_is_personal(run, study):
    found = metrics(run("adapt", *data(study), *QUICK, "split.by=session", "keep=false"))
    assert found["personal"] and not found["audit"]["leak"] and found["windows"] == 6
    assert found["models"]["hold_cuff"]["sbp"]["mae"] == pytest.approx((10 + 4) / 2)


@pytest.mark.parametrize(
    ("word", "cause"),
    [
        ("split.by=leaky_window", "its own folds"),
        ("calibration=every_1s", "leaves no window"),
        ("data.timezone=Asia/Tokyo", "what became of its readings"),
    ],
)
def test_adapt_refuses_before_it_fits(run, study, capsys, word, cause):
    assert not run("adapt", *data(study), word, code=1).exists()
    assert cause in capsys.readouterr().err.splitlines()[-1]


def test_compare_takes_the_same_table(study, tmp_path, monkeypatch):
    undrawn(monkeypatch, "compare.write_comparison")
    words = ["models=[ridge]", "folds=3", "calibration=first_of_subject", "part=all", "workers=1"]
    assert main(["compare", *data(study), *words, f"output_dir={tmp_path}"]) == 0
    result = metrics(tmp_path)
    assert result["models"]["hold_cuff"]["sbp"]["mae"] == pytest.approx((6 + 10 + 4) / 3)
    assert table(tmp_path, "readings")["reason"].value_counts().to_dict() == LEFT_OUT


def test_each_session_takes_its_own_rows_of_a_sheet(study, run, tmp_path):
    rows = ["subject,session,phase,start_s,end_s", "ANNA,v0,rest,0,30", "anna,v0,task,30,60"]
    (sheet := tmp_path / "phases.csv").write_text(
        "\n".join([*rows, "ben,v1,rest,8,40", "x,v0,a,0,9"])
    )
    out = run("predict", study / "manifest.csv", ZONE, f"phases={sheet}")
    phases = pd.read_csv(out / "phases.csv").sort_values(["subject", "start_s"])
    found = phases[["subject", "session", "phase", "arm"]].to_numpy().tolist()
    assert found == [["anna", "v0", "rest", 0], ["anna", "v0", "task", 0], ["ben", "v1", "rest", 1]]
    warnings = " ".join(json.loads((out / "metrics.json").read_bytes())["notes"])
    assert "1 row(s) name no session" in warnings and "4 session(s) have no phases" in warnings
    run("predict", study / "manifest.csv", "exclude=[[0,9]]", out="refused", code=1)
