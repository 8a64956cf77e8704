from dataclasses import replace

import numpy as np
import pytest

from ppg2abp.data.labels import label
from ppg2abp.data.simulator import simulate
from ppg2abp.recording import Readings


@pytest.fixture
def labelled(default_recipe):
    return lambda recording: label(recording, default_recipe.preprocess, default_recipe.quality)


@pytest.mark.parametrize("delay_s", [0.04, 0.28, 0.48, 0.72, 1.12])
@pytest.mark.parametrize("fs_hz", [50, 125])
def test_the_delay_is_found_and_removed(labelled, delay_s, fs_hz):
    recording = simulate(duration_s=120, fs_hz=fs_hz)
    late = np.roll(recording.abp, round(delay_s * fs_hz))
    windows = labelled(replace(recording, ppg=late))
    assert windows.table["ref_lag_s"].to_numpy() == pytest.approx(delay_s, abs=0.02)
    assert np.corrcoef(windows.ppg[5], windows.abp[5])[0, 1] > 0.95
    assert np.corrcoef(windows.ppg[5], windows.abp_unaligned[5])[0, 1] < 0.9


def test_the_reference_has_no_say_in_the_gate_nor_the_ppg_in_the_reference(labelled):
    recording = simulate(duration_s=60)
    whole = labelled(recording).table
    no_reference = labelled(replace(recording, abp=np.zeros_like(recording.abp))).table
    noise = np.random.default_rng(0).normal(size=recording.ppg.size)
    no_pulse = labelled(replace(recording, ppg=noise)).table
    assert no_reference["accepted"].all() and (no_reference["ref_reason"] == "flat").all()
    assert not no_pulse["accepted"].any() and no_pulse["ref_sbp"].equals(whole["ref_sbp"])


def test_a_cuff_reading_labels_one_window(labelled):
    cuff = Readings(np.array([20.0, 500.0]), np.array([130.0, 99.0]), np.array([85.0, 60.0]))
    table = labelled(replace(simulate(duration_s=60), abp=None, readings=cuff)).table
    found = table.dropna(subset="ref_sbp")[["start_s", "ref_sbp", "ref_dbp", "ref_map"]]
    assert found.to_numpy().tolist() == [[16.384, 130, 85, 100]]


def test_beat_values_are_averaged_over_each_window(labelled):
    time_s = np.arange(0.5, 17)
    beats = Readings(time_s, 120 + time_s, 70 + 0 * time_s, kind="beats")
    table = labelled(replace(simulate(duration_s=30), abp=None, readings=beats)).table
    assert table["ref_sbp"][:2].tolist() == [124, 132]
    assert table["ref_reason"].tolist() == ["", "", "gap"]
