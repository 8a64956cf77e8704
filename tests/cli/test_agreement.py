"""On random studies, `predict`, `evaluate` and the stream give one estimate, from earlier readings.

Set PPG2ABP_STUDIES to try more of them than the usual few.
"""

import json
import os
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest

import ppg2abp
from ppg2abp.cli import main
from ppg2abp.data.simulator import simulate

FS_HZ = 32
MONDAY = datetime(2025, 3, 3, 9, tzinfo=UTC)
SCHEDULES = ["first_of_subject", "first", "every_40s", "every_2h_of_subject", "none"]
METHODS = ["tracker", "offset", "scaling"]
REFERENCES = ["sheet", "own exports", "one reading", "abp", "abp and sheet"]
SEEDS = range(int(os.environ.get("PPG2ABP_STUDIES", 10)))


@dataclass
class Study:
    """`sessions` are rows of the manifest, each with its PPG, its ABP and its own readings."""

    sessions: list = field(default_factory=list)
    sheet: list = field(default_factory=list)  # subject, time, sbp, dbp

    def write(self, root, rng=None, changed=lambda subject, time: False):
        """With the rows shuffled by `rng`, and the `changed` readings and references raised."""
        root.mkdir()

        def cuff_file(name, readings):
            lines = [
                f"{who},{time.isoformat()},{sbp + 9 * changed(who, time)},{dbp}"
                for who, time, sbp, dbp in readings
            ]
            (root / name).write_text("\n".join(["subject,time,sbp,dbp", *lines]))
            return name

        rows = []
        for session in self.sessions:
            row = {key: session[key] for key in ("subject", "session", "age")}
            who, name, start = row["subject"], session["name"], session["start"]
            np.savetxt(root / f"{name}.csv", session["ppg"], "%.3f")
            row |= {"ppg": f"{name}.csv", "fs": FS_HZ, "start": start and start.isoformat()}
            if "population" in session:
                row["population"] = session["population"]
            if "abp" in session:
                abp = session["abp"] + 9 * changed(who, start)
                np.savetxt(root / f"{name}_abp.csv", abp, "%.2f", header="abp", comments="")
                row["reference"] = f"{name}_abp.csv"
            if "reading" in session:
                sbp, row["dbp"] = session["reading"]
                row["sbp"] = sbp + 9 * changed(who, start)
            if "export" in session:
                row["cuff"] = cuff_file(f"{name}_cuff.csv", session["export"])
            rows.append(row)
        if self.sheet:
            cuff_file("cuff.csv", self.sheet)
        table = pd.DataFrame(rows)
        table = table if rng is None else table.sample(frac=1, random_state=rng)
        table.to_csv(root / "manifest.csv", index=False)
        return root


def signals(rng, person, duration_s):
    recording = simulate(person, duration_s, FS_HZ, seed=int(rng.integers(1000)))
    ppg = recording.ppg.copy()
    if rng.random() < 0.3:  # a rejected stretch, in which a reading may fall
        first = rng.integers(len(ppg) // 2)
        ppg[first : first + 20 * FS_HZ] = rng.normal(0, 100, 20 * FS_HZ)
    return ppg, recording.abp


def random_study(rng, reference):
    study = Study()
    # No two readings have the same values, so that each can be recognised.
    values = iter(
        rng.permutation([(s, d) for s in range(115, 145) for d in range(70, 90)]).tolist()
    )
    for person, who in enumerate(["anna", "ben"]):
        visits = int(rng.integers(1, 4))
        labelled, diary, start = rng.random() < 0.5, [], MONDAY
        for visit in range(visits):
            start += timedelta(seconds=int(rng.choice([200, 1100, 7 * 86_400])))
            duration_s = int(rng.integers(70, 170))
            times_s = rng.choice(np.arange(-100, duration_s + 60, 17), rng.integers(1, 6), False)
            readings = [(who, start + timedelta(seconds=int(s)), *next(values)) for s in times_s]
            diary += readings
            one_reading, (_, abp) = next(values), signals(rng, person, duration_s)
            for device in range(1 + (rng.random() < 0.4)):
                late_s = device * int(rng.choice([0, 5, 30]))
                session = {"subject": who, "name": f"{who}{visit}{device}", "age": None}
                session |= {"session": f"v{visit}" if labelled else None}
                session |= {"start": start + timedelta(seconds=late_s)}
                session["ppg"] = signals(rng, person, duration_s - late_s)[0]
                if "abp" in reference:
                    session["abp"] = abp[late_s * FS_HZ :]
                elif reference == "one reading":
                    session["reading"] = one_reading
                elif reference == "own exports":  # each holds all the monitor's readings so far
                    session["export"] = list(diary)
                study.sessions.append(session)
        study.sessions[-1]["age"] = 40 + 20 * person  # it is given in one row only
        study.sheet += diary if "sheet" in reference else []
        if rng.random() < 0.4:
            clip = {"subject": who, "name": f"{who}_clip", "session": None, "age": None}
            ppg = signals(rng, person, 45)[0]
            study.sessions.append(clip | {"start": None, "ppg": ppg, "reading": next(values)})
    return study


@pytest.fixture
def run(trained, tmp_path, monkeypatch):
    """Runs `predict` or `evaluate` on a study. It gives the windows, readings and metrics."""
    for page in ("predict_recording.write_prediction", "predict_study.write_study"):
        monkeypatch.setattr(f"ppg2abp.experiments.{page}_report", lambda *given: None)
    monkeypatch.setattr("ppg2abp.experiments.evaluate.write_evaluation_report", lambda *given: None)

    def run(command, root, *words):
        out = tmp_path / f"{command}-{root.name}"
        given = {
            "predict": [str(root / "manifest.csv"), "abp=false"],
            "evaluate": ["data=manifest", f"data.root={root}", "beside=[]"],
        }
        words = [*given[command], *words, f"checkpoint={trained}", "workers=1", f"output_dir={out}"]
        assert main([command, *words]) == 0
        metrics = json.loads((out / "metrics.json").read_bytes())
        assert not metrics["skipped"]
        windows = pd.read_csv(out / "windows.csv").set_index(["record", "start_s"]).sort_index()
        listed = out / "readings.csv"
        readings = pd.read_csv(listed) if listed.exists() else pd.DataFrame(columns=["where"])
        return windows, readings[readings["where"] != "reference"], metrics

    return run


def assert_close(first, second):
    np.testing.assert_allclose(np.asarray(first, float), np.asarray(second, float), atol=0.01)


@pytest.mark.parametrize("seed", SEEDS)
def test_random_studies(run, tmp_path, seed):
    rng = np.random.default_rng(seed)
    study = random_study(rng, REFERENCES[seed % len(REFERENCES)])
    schedule = rng.choice(SCHEDULES, p=[0.35, 0.2, 0.2, 0.2, 0.05])
    words = [f"calibration={schedule}", f"cuff_method={rng.choice(METHODS, p=[0.6, 0.3, 0.1])}"]
    windows, readings, metrics = run("predict", study.write(tmp_path / "listed"), *words)

    # `evaluate` gives the same, whatever the order of the manifest's rows.
    scored, accounted, evaluated = run("evaluate", study.write(tmp_path / "shuffled", rng), *words)
    assert scored["scored"].equals(windows["scored"])
    own_estimate = ~(scored["scored"] & scored["ref_time_s"].notna())  # not a mean over a span
    columns = ["sbp", "dbp", "map", "sbp_high", "dbp_low", "cuff_age_s"]
    assert_close(scored.loc[own_estimate, columns], windows.loc[own_estimate, columns])
    assert metrics["windows"] == evaluated["windows"]
    for name, figures in metrics["models"].items():
        for target in ("sbp", "dbp", "map"):
            other = evaluated["models"][name][target]
            assert_close(figures[target]["mae"], other["mae"])
            assert_close(figures[target]["skill"], other["skill"])

    # Each reading has one use, which is the same in both.
    if len(readings):
        first, second = (
            each.set_index(["sbp", "dbp"]).sort_index() for each in (readings, accounted)
        )
        assert first.index.is_unique and first["use"].equals(second["use"])
        calibrating = first.index[first["use"] == "calibration"]
        references = windows[windows["scored"]].set_index(["ref_sbp", "ref_dbp"]).index
        assert calibrating.intersection(references).empty

    # No estimate depends on a later reading, or on another person's.
    anna = [each for each in study.sessions if each["subject"] == "anna" and each["start"]]
    cut = anna[rng.integers(len(anna))]["start"] + timedelta(seconds=int(rng.integers(35, 70)))

    def changed(subject, time):
        return subject != "anna" or time is None or time > cut

    altered = run("predict", study.write(tmp_path / "changed", changed=changed), *words)[0]
    clock = pd.to_datetime(windows["clock_time"], utc=True, format="ISO8601")
    earlier = (windows["subject"] == "anna") & (clock + timedelta(seconds=8.192) <= cut)
    assert earlier.any()
    assert_close(altered.loc[earlier, columns], windows.loc[earlier, columns])


@pytest.mark.parametrize("seed", SEEDS[:6])
def test_the_stream_agrees_with_predict(trained, seed):
    rng = np.random.default_rng(seed)
    model = ppg2abp.load("default_v1" if seed % 6 == 5 else trained)
    method = "auto" if seed % 6 == 5 else METHODS[seed % len(METHODS)]
    ppg = simulate(seed, 200, 64).ppg.copy()
    ppg[(first := rng.integers(9000)) : first + 1500] = np.nan
    times_s = rng.uniform(-60, 220, 5)
    readings = [(time_s, rng.integers(115, 140), rng.integers(70, 90)) for time_s in times_s]
    stream = model.stream(64, cuff_method=method)
    for reading in readings:
        stream.calibrate(*reading)
    chunks = np.split(ppg, np.sort(rng.integers(len(ppg), size=12)))
    streamed = pd.concat([*map(stream.push, chunks), stream.close()], ignore_index=True)
    whole = model.predict(ppg, 64, calibration=readings, cuff_method=method).windows
    columns = ["sbp", "dbp", "map", "sbp_high", "cuff_age_s"]
    assert_close(streamed[columns], whole[columns])


@pytest.mark.parametrize(("stated", "expected"), [(None, "ambulatory"), ("awake", "awake")])
def test_a_short_session_follows_a_long_one_unless_its_population_is_stated(
    run, tmp_path, monkeypatch, stated, expected
):
    monkeypatch.setattr("ppg2abp.readers.AMBULATORY_HOURS", 2 / 60)
    study = Study()
    for who, name, start_s, duration_s in [
        ("a", "short", 0, 50),
        ("a", "long", 3600, 125),
        ("a", "tail", 7200, 50),
        ("b", "other", 0, 50),
    ]:
        start = MONDAY + timedelta(seconds=start_s)
        session = {"subject": who, "name": name, "session": None, "age": None, "start": start}
        session["population"] = stated if name in ("short", "tail") else None
        study.sessions.append(session | {"ppg": simulate(0, duration_s, FS_HZ, motion=0).ppg})
        study.sheet.append((who, start + timedelta(seconds=20), 160 - start_s // 360, 95))
    root, schedule = study.write(tmp_path / "study"), "calibration=first_of_subject"
    results = [run(command, root, schedule) for command in ("predict", "evaluate")]
    for windows, readings, metrics in results:
        by_record = windows["population"].groupby("record").first()
        assert by_record.tolist() == ["ambulatory", "awake", expected, expected]  # by name
        assert readings["use"].tolist() == ["calibration", "scored", "scored", "calibration"]
        assert {"ambulatory", "few_readings"} <= set(metrics["note_codes"])
    (windows, _, metrics), (scored, _, evaluated) = results
    columns, own_estimate = ["sbp", "dbp", "sbp_high"], ~scored["scored"]
    assert_close(scored.loc[own_estimate, columns], windows.loc[own_estimate, columns])
    assert_close(*(each["models"]["cascade"]["sbp"]["mae"] for each in (metrics, evaluated)))


def two_readings(devices, exports=False):
    """One person with readings of 150/95 and then 120/80."""
    rng = np.random.default_rng(0)
    sheet = [
        ("a", MONDAY + timedelta(seconds=s), *p) for s, p in ((12, (150, 95)), (100, (120, 80)))
    ]
    study = Study(sheet=[] if exports else sheet)
    for number, late_s in enumerate(devices):
        session = {"subject": "a", "name": f"d{number}", "session": None, "age": None}
        session |= {"start": MONDAY + timedelta(seconds=late_s)}
        session["ppg"] = simulate(0, 120 - 2 * devices[-1], FS_HZ, seed=int(rng.integers(9))).ppg
        study.sessions.append(session | ({"export": sheet} if exports else {}))
    return study


@pytest.mark.parametrize("command", ["predict", "evaluate"])
@pytest.mark.parametrize(("devices", "exports"), [([0, 0], False), ([0, 0], True), ([0, 40], True)])
def test_a_reading_that_two_records_have_is_not_scored_against_itself(
    run, tmp_path, command, devices, exports
):
    root = two_readings(devices, exports).write(tmp_path / "study")
    _, readings, metrics = run(command, root, "calibration=first_of_subject")
    assert metrics["models"]["hold_cuff"]["sbp"]["mae"] == 30
    assert readings["use"].tolist() == ["calibration", "scored"]


@pytest.mark.parametrize("command", ["predict", "evaluate"])
def test_a_reading_that_may_calibrate_may_be_scored(run, tmp_path, command):
    study = two_readings([0])
    study.sheet[1] = (*study.sheet[1][:2], 255, 130)
    metrics = run(command, study.write(tmp_path / "study"), "calibration=first")[2]
    assert metrics["models"]["hold_cuff"]["sbp"]["mae"] == 105


def test_a_study_marks_the_reading_that_the_tracker_doubted(run, tmp_path):
    study = two_readings([0])
    study.sheet[1] = (*study.sheet[1][:2], 255, 130)
    study.sheet.insert(0, ("a", MONDAY - timedelta(days=1), 150, 95))  # outside the recording
    readings = run("predict", study.write(tmp_path / "study"))[1]
    assert readings["doubted"].tolist() == [False, False, True]


def test_the_reference_never_calibrates_unless_a_schedule_asks(run, tmp_path):
    study = random_study(np.random.default_rng(3), "abp")
    study.sessions = [each for each in study.sessions if "abp" in each]
    assert not run("predict", study.write(tmp_path / "plain"))[0]["calibrated"].any()
    windows, _, metrics = run("predict", study.write(tmp_path / "asked"), "calibration=first")
    assert windows["calibrated"].any() and metrics["readings"]["calibration"] >= 2
