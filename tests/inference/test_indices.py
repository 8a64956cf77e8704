"""`result.indices`, what is said of them, and the samples of the wave that are copies."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import wfdb

import ppg2abp
from ppg2abp.data.simulator import BREATH_HZ, simulate
from ppg2abp.inference.checkpoint import load_checkpoint
from ppg2abp.inference.indices import ALL_INDICES
from ppg2abp.inference.predictor import Predictor
from ppg2abp.reports.summary import summarise_prediction
from ppg2abp.reports.window_plots import window_panels

BUMP_S = 45


def predicted(checks, **settings):
    recording = simulate(duration_s=100, fs_hz=64, noise=0.005)
    time_s = np.arange(len(recording.ppg)) / 64
    ppg = recording.ppg + 400 * np.exp(-(((time_s - BUMP_S) / 0.1) ** 2))
    model = Predictor(replace(load_checkpoint(None), wave_checks=checks))
    return model.predict(ppg, 64, **settings)


@pytest.fixture(scope="module")
def result():
    phases = pd.DataFrame({"phase": ["rest", "task"], "start_s": [0, 50], "end_s": [50, 100]})
    return predicted(None, phases=phases, calibration=[(0, 130, 80)])


def test_the_copies_over_an_artefact_are_marked_and_no_clean_beat_is(result):
    copied_s = np.flatnonzero(result.copied) / result.fs
    assert BUMP_S - 3 < copied_s.min() < BUMP_S - 0.1 and BUMP_S + 0.1 < copied_s.max() < BUMP_S + 3
    assert np.isfinite(result.abp[result.copied]).all()
    assert not result.copied[(result.beats.upstroke_s * result.fs).astype(int)].any()
    assert result.indices.ppv_percent.isna().equals(result.windows.partial)


def test_the_indices_agree_with_the_windows_and_the_simulated_breath(result):
    indices, windows = result.indices, result.windows
    np.testing.assert_allclose(indices.pulse_pressure_mmhg, windows.sbp - windows.dbp, atol=2)
    rates = indices.respiratory_rate_per_min.dropna()
    np.testing.assert_allclose(rates, [60 * BREATH_HZ] * 8, atol=0.5)


def test_a_phase_has_the_mean_of_each_index_and_its_change(result):
    means = result.indices[ALL_INDICES].groupby(result.windows.end_s > 54).mean()
    np.testing.assert_allclose(result.phases[ALL_INDICES], means)
    changes = result.phases.loc[1, [f"{name}_change" for name in ALL_INDICES]].astype(float)
    np.testing.assert_allclose(changes, means.diff().iloc[1])


def test_a_checkpoint_with_no_checks_vouches_for_nothing(result):
    assert set(result.checks.result) == {"not_checked"}
    assert result.indices.unproven[0].split() == result.phases.unproven[0].split() == ALL_INDICES
    assert "no wrist or phone" in summarise_prediction(result)["checked_on"]


def test_only_an_index_that_beat_its_constant_goes_unmarked():
    verdicts = {"shape": "better", "form_factor": "better", "ppv_percent": "undecided"}
    outputs = {name: {"verdict": verdict, "subjects": 9} for name, verdict in verdicts.items()}
    outputs["notch_time_s"] = {"verdict": "better", "lost_on": ["theatre"]}
    checks = {"data": "ward", "simulated": False, "all_bedside": True, "outputs": outputs}
    result = predicted(checks, population="bedside")
    results = result.checks.set_index("output").result
    assert results["form_factor"] == "beats_baseline"
    assert results["ppv_percent"] == "does_not_beat_baseline"
    assert set(ALL_INDICES) - set(result.indices.unproven[0].split()) == {"form_factor"}
    assert "9 held-out subjects of ward; no wrist" in summarise_prediction(result)["checked_on"]


@pytest.mark.parametrize(
    ("simulated", "all_bedside", "vouched_for"),
    [(False, True, set()), (True, False, set()), (False, False, {"form_factor"})],
)
def test_a_check_on_patients_or_the_simulator_vouches_for_no_awake_person(
    result, simulated, all_bedside, vouched_for
):
    outputs = {"form_factor": {"verdict": "better"}}
    checks = {"simulated": simulated, "all_bedside": all_bedside, "outputs": outputs}
    awake = replace(result, _wave_checks=checks)
    for table in (awake.indices, awake.phases):
        assert set(ALL_INDICES) - set(table.unproven[0].split()) == vouched_for


def test_a_sample_window_says_that_it_has_copies(result):
    titles = [window_panels(result, row)[0].title for row in range(len(result.windows))]
    assert ["copied" in title for title in titles] == list(result.windows.partial)
    assert result.windows.partial.any()


def test_the_respiratory_rate_agrees_with_a_monitor_s(real_data):
    errors = []
    for name in ("bidmc01", "bidmc06"):
        path = real_data / "bedside-samples" / "bidmc" / name
        indices = ppg2abp.load().predict(ppg2abp.read(f"{path}.hea")).indices
        monitor = wfdb.rdrecord(f"{path}n", channel_names=["RESP,"]).p_signal[:, 0]
        errors += [*(indices.respiratory_rate_per_min - monitor[indices.start_s.astype(int)])]
    assert np.isfinite(errors).mean() > 0.25 and np.nanmean(np.abs(errors)) < 1.5
