import io
import json
import subprocess
import sys
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import ppg2abp
from ppg2abp.cli import main
from ppg2abp.data.simulator import simulate
from ppg2abp.experiments import predict_folder
from ppg2abp.experiments.config import Request, compose
from ppg2abp.experiments.predict_batch import folder_names
from ppg2abp.experiments.predict_input import Settings, read_input
from ppg2abp.inference.checkpoint import load_checkpoint
from ppg2abp.inference.provenance import subject_hash
from ppg2abp.readers.clock import parse_zone
from tests.readers.wearable_files import state_rate, write_bids

SIGNAL = simulate(3, seed=1, duration_s=60, fs_hz=64)
NOON_UTC = 1_718_452_800  # 2024-06-15


def table(path, ppg=SIGNAL.ppg, **more):
    path.parent.mkdir(parents=True, exist_ok=True)
    pd.DataFrame({"time_s": np.arange(len(ppg)) / 64, "ppg": ppg, **more}).to_csv(path, index=False)
    return path


def e4(folder, start=NOON_UTC):
    folder.mkdir(parents=True)
    np.savetxt(folder / "BVP.csv", SIGNAL.ppg, "%.2f", header=f"{start}\n64.0", comments="")
    return folder


def cuff(path, *rows):
    path.write_text("\n".join(["time,sbp,dbp", *rows]) + "\n")
    return path


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text(encoding="utf-8"))


def page(path):
    return path.read_text(encoding="utf-8")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def predict(trained, out):
    def run(*words):
        return main(["predict", f"checkpoint={trained}", f"output_dir={out}", *map(str, words)])

    return run


@pytest.fixture
def unplotted(monkeypatch):
    """Drawing takes most of a short recording's time."""
    monkeypatch.setattr(
        "ppg2abp.experiments.predict_recording.write_prediction_report", lambda *given: None
    )


def test_files_hold_what_the_python_api_gives(predict, trained, tmp_path, out, capsys):
    ppg = SIGNAL.ppg.copy()
    ppg[1100:1200] = np.nan
    path = table(tmp_path / "José's (1), a&b $x$.csv", ppg)
    assert predict(path, "beats=true") == 0
    result = ppg2abp.load(trained).predict(ppg2abp.read(path))
    windows, abp, beats = (pd.read_csv(out / f"{name}.csv") for name in ("windows", "abp", "beats"))
    assert list(windows) == list(result.windows)
    np.testing.assert_allclose(windows["sbp"], result.windows["sbp"], atol=1e-3)
    assert list(abp) == ["time_s", "abp", "copied"]
    assert abp["copied"].tolist() == result.copied.tolist()
    indices = pd.read_csv(out / "indices.csv")
    np.testing.assert_allclose(indices.form_factor, result.indices.form_factor, atol=1e-3)
    np.testing.assert_allclose(abp["abp"], result.abp, atol=0.006)
    assert windows["reason"][2] == "gap" and abp["abp"][1100:1200].isna().all()
    assert windows["accepted"][beats["window"]].all() and "sech_converged" in beats
    assert list(beats) == list(result.beats) and beats["after_break"].sum() == 2
    np.testing.assert_allclose(
        pd.read_csv(out / "hrv.csv").rmssd_ms, result.hrv.rmssd_ms, atol=1e-3
    )
    assert beats["hr_bpm"].median() == pytest.approx(windows["hr_bpm"].median(), abs=2)
    report = page(out / "report.html")
    assert report.index("UNCALIBRATED") < report.index("Median SBP")
    assert "None is given: without a cuff reading" in report and "stage 1" not in report
    assert "a&amp;b" in report
    assert "UNCALIBRATED" in capsys.readouterr().out


def test_a_reference_is_scored_but_never_changes_the_estimate(predict, tmp_path, out):
    assert predict(table(tmp_path / "with.csv", abp=SIGNAL.abp), "cuff=150/95") == 0
    windows, found = pd.read_csv(out / "windows.csv"), metrics(out)
    waves = ["stretched_ppg", "average_beat"]
    assert list(found["models"]) == ["cascade", "mean", "hold_cuff", "blend", *waves]
    assert found["windows"] == windows["accepted"].sum() - 1  # not the reading's own window
    assert not found["leak"]
    held_error = 150 - np.quantile(SIGNAL.abp, 0.98)
    assert found["models"]["hold_cuff"]["sbp"]["me"] == pytest.approx(held_error, abs=4)
    assert "hold_cuff" in page(out / "report.html")
    assert "UNCALIBRATED" not in page(out / "report.html")

    assert (
        predict(table(tmp_path / "without.csv"), "cuff=150/95", "overwrite=true", "abp=false") == 0
    )
    pd.testing.assert_frame_equal(pd.read_csv(out / "windows.csv"), windows)
    assert not metrics(out)["models"] and not (out / "abp.csv").exists()


def test_errors_on_a_training_recording_are_marked_as_a_leak(
    predict, trained, tmp_path, out, unplotted
):
    known = load_checkpoint(trained).provenance.subjects
    names = map("simulated-0-{:03d}".format, range(10))
    name = next(name for name in names if subject_hash(name) in known)
    assert predict(table(tmp_path / f"{name}.csv", abp=SIGNAL.abp)) == 0
    assert metrics(out)["leak"] and metrics(out)["warnings"][-1].startswith("LEAK")


def test_noise_gets_a_report_that_says_so_unless_the_gate_is_off(predict, tmp_path, out):
    path = table(tmp_path / "noise.csv", np.random.default_rng(0).normal(size=2000))
    assert predict(path, "cuff=120/80", "beats=true") == 0
    assert "No window passed" in page(out / "report.html")
    assert "Median SBP" not in page(out / "report.html")
    assert pd.read_csv(out / "abp.csv")["abp"].isna().all() and pd.read_csv(out / "beats.csv").empty
    assert predict(path, "quality=none", "overwrite=true") == 0
    assert metrics(out)["accepted_share"] == 1 and "quality=" in " ".join(metrics(out)["warnings"])


def test_a_short_clip_is_marked(predict, tmp_path, out):
    assert predict(table(tmp_path / "clip.csv", SIGNAL.ppg[:200])) == 0
    assert "SHORT" in page(out / "report.html") and len(pd.read_csv(out / "abp.csv")) == 200


@pytest.mark.parametrize(
    ("ppg", "words", "cause"),
    [
        (np.zeros(0), [], "signal.csv"),
        (np.ones(999), [], "flat"),
        (np.full(999, np.nan), [], "signal.csv"),
        (SIGNAL.ppg[:64], [], "at least 2 s"),
        (SIGNAL.ppg, ["cuff=80/120"], "swapped"),
        (SIGNAL.ppg, ["cuff=120"], "no such file"),
        (SIGNAL.ppg, ["cuff=beside"], "signal_cuff.csv"),
        (SIGNAL.ppg, ["cuf=120/80"], "Did you mean 'cuff'"),
        (SIGNAL.ppg, ["cuff_method=ofset"], "Did you mean 'offset'"),
        (SIGNAL.ppg, ["timezone=Mars/Olympus"], "Europe/Berlin"),
        (SIGNAL.ppg, ["polarity=sideways"], "polarity"),
        (SIGNAL.ppg, ["checkpoint=signal.csv"], "checkpoint"),
    ],
)
def test_bad_input_gets_one_line_and_no_files(
    predict, tmp_path, out, capsys, monkeypatch, ppg, words, cause
):
    monkeypatch.chdir(tmp_path)
    assert predict(table(tmp_path / "signal.csv", ppg), *words) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line and not out.exists()


def test_no_input_is_named(predict, tmp_path, capsys):
    assert predict() == predict(tmp_path / "absent") == predict(tmp_path) == 1
    nothing, absent, empty = capsys.readouterr().err.splitlines()
    assert "No recording" in nothing and "no such file" in absent and "holds no recording" in empty


def test_a_bad_file_is_refused_before_torch_is_imported(tmp_path):
    code = "import sys; from ppg2abp.cli import main; print(main(), 'torch' in sys.modules)"
    command = [sys.executable, "-c", code, "predict", table(tmp_path / "flat.csv", np.ones(999))]
    ran = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert ran.stdout.split() == ["1", "False"] and "flat" in ran.stderr


@pytest.mark.parametrize(
    ("text", "hours"),
    [("+05:30", 5.5), ("-3:30", -3.5), (2, 2), (-9.5, -9.5), ("UTC+1", 1), ("Asia/Tokyo", 9)],
)
def test_zones(text, hours):
    assert parse_zone(text).utcoffset(datetime(2024, 1, 1)) == timedelta(hours=hours)


@pytest.mark.parametrize("text", ["5.30", 200, "Europe", "../x", "", True])
def test_doubtful_zones_are_refused(text):
    with pytest.raises(ppg2abp.UserError, match="timezone="):
        parse_zone(text)


def given(path, **settings):
    values = {key: str(value) for key, value in ({"input": path} | settings).items()}
    return read_input(Settings(**compose(Request("predict", values=values))))


@pytest.mark.parametrize("start", [NOON_UTC, "2024-06-15 12:00:00"])
def test_cuff_clock_times_are_on_the_wearers_clock(tmp_path, start):
    session, local = e4(tmp_path / "e4", start), cuff(tmp_path / "a.csv", "14:00:20,120,80")
    zoned = given(session, cuff=local, timezone="Europe/Berlin")
    assert zoned.readings.time_s == [20] and zoned.recording.wearers_clock and not zoned.warnings
    unzoned = given(session, cuff=local)
    assert not unzoned.recording.wearers_clock and "timezone=" in unzoned.warnings[0]
    assert not given(session, cuff=cuff(tmp_path / "b.csv", "20,120,80")).warnings


def test_cuff_clock_times_follow_summer_time(tmp_path):
    session = e4(tmp_path / "e4", 1_711_843_200)  # 01:00 in Berlin, an hour before the change
    readings = cuff(tmp_path / "a.csv", "01:30,120,80", "03:30,120,80")
    found = given(session, cuff=readings, timezone="Europe/Berlin").readings
    assert found.time_s.tolist() == [1800, 5400]


@pytest.mark.parametrize("minutes", [30, 59.5, 90])  # either 02:30, and across the change
def test_the_hour_that_comes_twice_when_summer_time_ends(predict, tmp_path, out, minutes):
    start = 1_729_987_200 + 60 * minutes  # from 02:00 summer time in Berlin
    assert predict(e4(tmp_path / "e4", start), "timezone=Europe/Berlin", "cuff=120/80") == 0
    times = pd.to_datetime(pd.read_csv(out / "windows.csv")["clock_time"], utc=True)
    assert times[0].timestamp() == start and times.is_monotonic_increasing


def test_a_calibration_does_not_serve_another_subject(predict, tmp_path, out, capsys, unplotted):
    path, saved = table(tmp_path / "a.csv"), tmp_path / "calibration.json"
    assert predict(path, "cuff=150/95", "subject=01") == 0
    (out / "calibration.json").rename(saved)
    assert predict(path, f"calibration={saved}", "subject=1", "overwrite=true") != 0
    assert "'01'" in capsys.readouterr().err
    assert predict(path, f"calibration={saved}", "subject=01", "overwrite=true") == 0


@pytest.fixture
def study(tmp_path):
    root = tmp_path / "study"
    table(root / "a" / "b.csv")
    table(root / "a_b.csv")
    cuff(root / "a_b_cuff.csv", "0,150,95")
    cuff(e4(root / "=wrist") / "cuff.csv", "0,100,60")
    (root / "broken.zip").write_bytes(b"PK\x03\x04 not a zip")
    return root


def test_a_folder_gives_a_run_each_and_an_index(predict, study, out, unplotted):
    assert predict(study, "cuff=beside", "cuff_method=offset") == 0
    index = pd.read_csv(out / "index.csv").set_index("recording")
    assert "broken.zip" in index.loc["broken.zip", "error"]
    done = index.drop("broken.zip")
    assert done["calibrated"].to_dict() == {"'=wrist": True, "a/b.csv": False, "a_b.csv": True}
    firsts = [pd.read_csv(out / name / "windows.csv")["sbp"][0] for name in done["folder"]]
    assert firsts[::2] == pytest.approx([100, 150])
    assert all(f'href="{name}/report.html"' in page(out / "index.html") for name in done["folder"])
    own = yaml.safe_load((out / done["folder"]["a_b.csv"] / "config.yaml").read_text())
    assert Path(own["input"]).name == "a_b.csv" and Path(own["cuff"]).name == "a_b_cuff.csv"

    (study / "=wrist" / "BVP.csv").write_text(f"{NOON_UTC}\n64.0\n")
    assert predict(study) == 1  # a finished run is not overwritten unasked
    assert predict(study, "overwrite=true") == 0
    assert not (out / "wrist").exists()


def test_an_interrupted_folder_resumes(predict, study, out, unplotted, monkeypatch):
    read = []

    def interrupting(settings, channels):
        read.append(Path(settings.input).name)
        if len(read) == 2:
            raise KeyboardInterrupt
        return read_input(settings, channels)

    monkeypatch.setattr(predict_folder, "read_input", interrupting)
    assert predict(study, "workers=1") == 130 and predict(study, "workers=1") == 0
    assert read.count("=wrist") == 1 and pd.read_csv(out / "index.csv")["sbp"].count() == 3


def test_outputs_inside_the_folder_are_not_taken_for_recordings(predict, study, unplotted):
    for name in ("first", "second"):
        assert predict(study, f"output_dir={study / name}", "beats=true") == 0
        assert len(pd.read_csv(study / name / "index.csv")) == 4


def test_folder_refusals(predict, study, tmp_path, out, capsys):
    for name in "ab":
        table(tmp_path / "flat" / f"{name}.csv", np.ones(999))
    assert predict(study, "cuff=120/80") == predict(tmp_path / "flat") == 1
    ambiguous, none = capsys.readouterr().err.splitlines()
    assert "ambiguous" in ambiguous and "none of its 2" in none and not out.exists()


def test_folder_names_are_plain_and_distinct():
    labels = ["a/b.csv", "A_b.zip", "a_b-2.csv", "resume.csv", "?.csv", "x" * 300, "index.html.csv"]
    names = folder_names([Path(label) for label in labels])
    assert names == ["a_b", "A_b-2", "a_b-2-2", "resume-2", "recording", "x" * 56, "index_html"]


def test_every_bedside_sample_gives_a_result_or_a_cause(predict, real_data, out, unplotted):
    assert predict(real_data / "bedside-samples", "abp=false") == 0
    index = pd.read_csv(out / "index.csv")
    assert index["sbp"].count() > len(index) / 2
    assert not any("Error(" in cause or "\n" in cause for cause in index["error"].dropna())


def interrupted_before_the_index(predict, root, monkeypatch, *words):
    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(predict_folder, "index_table", stop)
        assert predict(root, *words) == 130


def test_a_resumed_folder_redoes_what_has_changed(predict, tmp_path, out, unplotted, monkeypatch):
    root, words = tmp_path / "study", ["cuff=beside", "cuff_method=offset", "abp=false"]
    for name in ("P_1", "Q", "R"):
        table(root / f"{name}.csv")
    cuff(root / "R_cuff.csv", "0,150,95")
    interrupted_before_the_index(predict, root, monkeypatch, *words)
    table(root / "P 1.csv", SIGNAL.ppg[:1100])  # it sorts first, and takes P_1's folder
    table(root / "Q.csv", SIGNAL.ppg[:1600])
    cuff(root / "R_cuff.csv", "0,100,60")
    assert predict(root, *words) == 0
    index = pd.read_csv(out / "index.csv").set_index("recording")
    assert index["windows"].to_dict() == {"P 1.csv": 2, "P_1.csv": 7, "Q.csv": 3, "R.csv": 7}
    assert index.loc["R.csv", "sbp"] == pytest.approx(100, abs=10)


@pytest.mark.parametrize(("given", "listing"), [("", "index"), ("manifest.csv", "sessions")])
def test_a_resumed_run_sees_a_corrected_side_file(
    predict, tmp_path, out, unplotted, monkeypatch, given, listing
):
    root = tmp_path / "study"
    paths = [write_bids(root, 200, who).relative_to(root) for who in ("01", "02")]
    pd.DataFrame({"subject": ["A", "B"], "ppg": paths}).to_csv(root / "manifest.csv", index=False)

    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("ppg2abp.experiments.predict_batch.BatchRun.clear_stale", stop)
        assert predict(root / given, "abp=false", "workers=1") == 130
    state_rate(root / "task-rest_physio.json", 100.0)
    assert predict(root / given, "abp=false", "workers=1") == 0
    for folder in pd.read_csv(out / f"{listing}.csv")["folder"]:
        assert pd.read_csv(out / folder / "windows.csv")["end_s"].max() > 30  # not 17 s


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_names_in_latin_1_or_like_a_lock_file(predict, tmp_path, out, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table(tmp_path / "s" / "Jos\udce9.csv"), table(tmp_path / "s" / "b.csv")
    assert predict("s", "abp=false") == 0
    assert "José.csv" in set(pd.read_csv(out / "index.csv")["recording"])
    assert predict("s/Jos\udce9.csv", "overwrite=true") == 0 and metrics(out)["recording"] == "José"
    assert predict("~$absent.csv", "overwrite=true") == 1
    assert "~$absent.csv: no such file" in capsys.readouterr().err


def test_output_in_a_narrow_encoding_does_not_end_the_command(
    predict, tmp_path, monkeypatch, unplotted
):
    log = io.TextIOWrapper(io.BytesIO(), "cp1252")
    monkeypatch.setattr(sys, "stdout", log)
    assert predict(table(tmp_path / "測定.csv")) == 0
    log.flush()
    assert b"windows accepted" in log.buffer.getvalue()


def test_a_simulated_export_says_so_without_its_manifest(predict, tmp_path, out, unplotted):
    file = table(tmp_path / "exports" / "P01.csv")
    assert not ppg2abp.read(file).simulated
    (file.parent / ".simulated").touch()
    assert predict(file.parent) == 0
    assert "The recording is SIMULATED." in metrics(out)["warnings"]


def test_a_calibration_file_carries_a_reading_to_the_next_recording(
    predict, tmp_path, out, unplotted
):
    assert predict(e4(tmp_path / "monday"), "cuff=165/100", "age=60", "sex=F") == 0
    saved = (out / "calibration.json").rename(tmp_path / "anna.json")
    assert pd.read_csv(out / "readings.csv")["used"].tolist() == [True]
    later = e4(tmp_path / "tuesday", NOON_UTC + 86_400)
    assert predict(later, f"cuff={saved}", "overwrite=true") == 0
    windows = pd.read_csv(out / "windows.csv")
    assert (
        windows["cuff_age_s"][0] == pytest.approx(86_400) and metrics(out)["population"] == "awake"
    )
    assert metrics(out)["median"]["sbp"] == pytest.approx(160, abs=6)
    assert predict(later, f"calibration={saved}", "cuff=135/85", "overwrite=true") == 0
    assert 135 < metrics(out)["median"]["sbp"] < 150
    assert len(json.loads((out / "calibration.json").read_text())["readings"]) == 2
