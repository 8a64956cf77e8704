"""A user's own quality check, calibration method and metric, and what `score` takes."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ppg2abp
from ppg2abp.cli import main
from ppg2abp.data.simulator import simulate
from ppg2abp.evaluation.uncertainty import gaussian_crps
from ppg2abp.models.network import NetworkEstimator

SMALL = {"subjects": 10, "duration_s": 100}
WORDS = ["data.subjects=10", "data.duration_s=100", "workers=1"]
ALONE = {"beside": []}
SEEN = []


def every_other(ppg, fs_hz):
    return np.arange(len(ppg)) % 2 == 0


def one_answer(ppg, fs_hz):
    return True


def hold(windows, readings, raise_mmhg=0):
    SEEN.append((windows["time_s"].min(), readings["time_s"].tolist()))
    return np.tile(readings[["sbp", "dbp"]].iloc[-1] + raise_mmhg, (len(windows), 1))


def median(windows):
    return (windows["estimate"] - windows["reference"]).abs().median()


@pytest.fixture(scope="module")
def data():
    return ppg2abp.dataset("simulated", **SMALL, settings={"workers": 1})


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def predictions(data):
    table = data.windows.query("accepted and ref_sbp == ref_sbp")
    return table[["record", "start_s"]].assign(sbp=table["ref_sbp"] + 3, dbp=table["ref_dbp"] - 2)


def test_an_own_check_rejects_windows_and_needs_trust_elsewhere(tmp_path, monkeypatch):
    own = {"workers": 1, "+quality.odd": every_other}
    data = ppg2abp.dataset("simulated", **SMALL, settings=own)
    assert (data.windows["reason"] == "odd").mean() == pytest.approx(0.45, abs=0.1)
    model = ppg2abp.train(data, "ridge", output_dir="run")
    assert "odd" in set(model.predict(simulate(1, 60, motion=0)).windows["reason"])
    monkeypatch.setenv("PPG2ABP_CACHE", str(tmp_path / "a_stranger_s"))
    with pytest.raises(ppg2abp.UserError, match=f"trust={__name__}.every_other"):
        ppg2abp.load("run")
    assert ppg2abp.load("run", trust=f"{__name__}.every_other").name == "ridge"


def test_a_check_that_answers_for_no_window_is_named():
    with pytest.raises(ppg2abp.UserError, match=r"quality\.mine.*True or False for each"):
        ppg2abp.dataset("simulated", **SMALL, settings={"workers": 1, "+quality.mine": one_answer})


def test_an_own_method_is_shown_only_earlier_readings(trained):
    SEEN.clear()
    recording = replace(simulate(2, 200, motion=0), population="awake")
    readings = [(20, 120, 80), (90, 130, 85), (150, 125, 70)]
    result = ppg2abp.load(trained).predict(recording, calibration=readings, cuff_method=hold)
    assert [len(times) for _, times in SEEN] == [1, 2, 3]
    # The first window of each run is the one during which its reading was taken.
    assert all(max(times) < start_s + 8.2 for start_s, times in SEEN)
    calibrated = result.windows.query("calibrated")
    assert calibrated["sbp"].round().unique().tolist() == [120, 130, 125]


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        (lambda windows: 0, r"cannot be called with \(windows, readings\)"),
        (lambda w, r: 0, "shape"),
    ],
)
def test_a_method_that_does_not_fit_is_named(trained, method, cause):
    with pytest.raises(ppg2abp.UserError, match=cause):
        ppg2abp.load(trained).predict(
            simulate(2, 60), calibration=[(5, 120, 80)], cuff_method=method
        )


def test_a_method_and_a_metric_from_a_config(trained):
    method = f"cuff_method={{_target_:{__name__}.hold,raise_mmhg:50}}"
    metric = f"metrics={{median:{{_target_:{__name__}.median}}}}"
    words = [f"checkpoint={trained}", "calibration=first", "beside=[]", method, metric, *WORDS]
    assert main(["evaluate", *words, "output_dir=out"]) == 0
    models = json.loads(Path("out/metrics.json").read_text())["models"]
    assert models["cascade"]["sbp"]["me"] == pytest.approx(models["hold_cuff"]["sbp"]["me"] + 50)
    scored = pd.read_csv("out/windows.csv").query("scored")
    errors = (scored["hold_cuff_dbp"] - scored["ref_dbp"]).abs()
    assert models["hold_cuff"]["dbp"]["median"] == pytest.approx(errors.median(), abs=0.01)


class Counted:
    built = 0

    def __init__(self):
        Counted.built += 1

    def __call__(self, windows, readings):
        return hold(windows, readings)


@pytest.mark.parametrize("calibration", ["first", None])
def test_an_own_method_is_built_once_and_named_or_said_to_be_unused(data, predictions, calibration):
    Counted.built, settings = 0, ALONE | {"cuff_method": {"_target_": f"{__name__}.Counted"}}
    scores = ppg2abp.score(
        predictions, data, calibration=calibration, calibrate=bool(calibration), settings=settings
    )
    assert Counted.built == 1
    assert ("cuff_method_unused" in scores.metrics["note_codes"]) == (calibration is None)
    assert any("your cuff_method, Counted." in note for note in scores.notes) == bool(calibration)


def test_the_crps_is_the_integral_that_defines_it():
    from scipy.stats import norm

    grid = np.arange(-200, 200, 0.001)
    integral = np.sum((norm.cdf(grid, 7, 5) - (grid >= 0)) ** 2) * 0.001
    assert gaussian_crps(np.array(7.0), np.array(5.0)) == pytest.approx(integral, abs=0.01)


def test_an_honest_sd_is_reliable_and_sorts_the_errors(data, predictions):
    random = np.random.default_rng(0)
    sd = random.choice([1.0, 10.0], len(predictions))
    noise = random.normal(0, sd)
    honest = predictions.assign(sbp=predictions["sbp"] - 3 + noise, sbp_sd=sd, dbp_sd=0.1)
    scores = ppg2abp.score(honest, data, part="all", output_dir="out")
    sbp, dbp = (scores.metrics["models"]["predictions"][target] for target in ("sbp", "dbp"))
    assert sbp["reliability"]["coverage"] == pytest.approx(sbp["reliability"]["level"], abs=0.15)
    assert max(dbp["reliability"]["coverage"]) == 0 and sbp["crps"] < sbp["mae"]
    kept = sbp["error_by_share_kept"]["mae"]
    assert kept[2] < 1.2 and kept[-1] == pytest.approx(sbp["mae"])
    assert "own uncertainty" in Path("out/report.html").read_text(encoding="utf-8")


def test_intervals_and_waveforms_are_scored(data):
    data.export("exported")
    windows, abp = pd.read_csv("exported/windows.csv"), np.load("exported/abp.npy")
    whole = np.isfinite(abp).all(axis=1)
    table, abp = windows[whole], abp[whole]
    sbp, dbp = table["ref_sbp"], table["ref_dbp"]
    table = table.assign(sbp=sbp, dbp=dbp, sbp_low=sbp - 1, sbp_high=sbp + 4)
    table = table.assign(dbp_low=dbp + 1, dbp_high=dbp + 2)
    order = np.random.default_rng(0).permutation(len(table))
    scores = ppg2abp.score(table.iloc[order], data, waveforms=abp[order] + 2)
    own = scores.metrics["models"]["predictions"]
    assert own["waveform"]["mae"] == pytest.approx(2, abs=0.05)
    assert [own[t]["interval_coverage"] for t in ("sbp", "dbp")] == [1, 0]
    assert own["sbp"]["interval_width"] == pytest.approx(5)
    with pytest.raises(ppg2abp.UserError, match="has shape"):
        ppg2abp.score(table, data, waveforms=abp[1:])


def test_predictions_are_calibrated_only_when_asked(data, predictions):
    settings = ALONE | {"cuff_method": "offset"}
    as_given, calibrated = (
        ppg2abp.score(predictions, data, calibration="first", calibrate=asked, settings=settings)
        for asked in (False, True)
    )
    assert as_given.metrics["models"]["predictions"]["sbp"]["me"] == pytest.approx(3)
    assert calibrated.metrics["models"]["predictions"]["sbp"]["mae"] < 0.5
    counts = as_given.metrics["predictions"]
    assert counts["total"] == len(predictions) == counts["scored"] + counts["left_out"]
    assert f"{counts['left_out']} of the {len(predictions)} predictions" in str(as_given)


def test_interrupted_scoring_does_not_run_the_network_again(trained, monkeypatch):
    words = ["evaluate", f"checkpoint={trained}", *WORDS]
    assert main([*words, "output_dir=unbroken"]) == 0
    monkeypatch.setattr("ppg2abp.evaluation.scoring.SLOW_PIECE_S", 0)

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("ppg2abp.experiments.evaluate.write_scores", interrupt)
        assert main([*words, "output_dir=broken"]) != 0
    monkeypatch.setattr(NetworkEstimator, "predict", interrupt)
    assert main([*words, "output_dir=broken"]) == 0
    assert Path("broken/windows.csv").read_text() == Path("unbroken/windows.csv").read_text()


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda t: t.rename(columns={"sbp": "dbp", "dbp": "sbp"}), {}, "Swap"),
        (lambda t: t.assign(sbp_sd=t["sbp"].shift(), dbp_sd=1), {}, "sbp_sd has empty cells"),
        (lambda t: t.to_numpy(), {}, "as a DataFrame"),
        (lambda t: t, {"settings": {"metrics": [median]}}, "name each"),
        (lambda t: t, {"settings": {"metrics": {"m": lambda windows: 0}}}, "`def`"),
        (
            lambda t: t[t.duplicated("record")],
            {"calibration": "first", "calibrate": True, "settings": ALONE},
            "its reading's window",
        ),
    ],
)
def test_natural_mistakes_in_scoring_are_named(data, predictions, change, options, cause):
    with pytest.raises(ppg2abp.UserError, match=cause):
        ppg2abp.score(change(predictions), data, **options)
