from dataclasses import replace
from datetime import datetime

import numpy as np
import pandas as pd
import pytest

import ppg2abp
from ppg2abp.data.simulator import simulate
from ppg2abp.dsp.resample import resample
from ppg2abp.inference.findings import categorise
from ppg2abp.reports.summary import summarise_prediction

PRESSURES = ["sbp", "dbp", "map"]


@pytest.fixture(scope="module")
def model():
    return ppg2abp.load()


@pytest.fixture(scope="module")
def recording():
    return simulate(2, duration_s=200, fs_hz=64, motion=0.15)


def test_the_result_lies_on_the_input_s_axis_and_is_empty_where_rejected(model, recording):
    result = model.predict(recording)
    windows = result.windows
    assert list(windows)[:12] == [
        "start_s",
        "end_s",
        "accepted",
        "reason",
        "hr_bpm",
        *PRESSURES,
        "sbp_low",
        "sbp_high",
        "dbp_low",
        "dbp_high",
    ]
    assert 0 < windows["accepted"].mean() < 1
    assert windows["sbp"].notna().equals(windows["accepted"])
    assert (windows["reason"] == "").equals(windows["accepted"])
    assert (result.fs, result.abp.shape) == (64, recording.ppg.shape)
    for row in windows.itertuples():
        wave = result.abp[int(row.start_s * 64) + 1 : int(row.end_s * 64)]
        assert wave.mean() == pytest.approx(row.map, abs=0.5, nan_ok=True)
    assert result.warnings[0].startswith("UNCALIBRATED")


def test_the_reference_is_never_seen(model, recording):
    cuff = [(5, 140, 90)]
    blind = model.predict(replace(recording, abp=None), calibration=cuff).windows
    pd.testing.assert_frame_equal(model.predict(recording, calibration=cuff).windows, blind)


@pytest.mark.parametrize("cuff", [None, [(0, 135, 85)]])
def test_rate_gain_and_offset_do_not_matter(model, cuff):
    ppg = simulate(1, duration_s=50, fs_hz=1000, noise=0).ppg
    found = [
        model.predict(resample(ppg, 1000, fs) * gain + offset, fs, calibration=cuff).windows["sbp"]
        for fs, gain, offset in ((30, 1e-4, 250), (64, 1, 0), (125, 1e5, -1e7), (1000, 3, 2000))
    ]
    assert np.ptp(found, axis=0).max() < 2


@pytest.mark.parametrize(
    ("name", "method", "second", "errors"),
    [
        ("default_v2", "model", (144, 91), (2, 4)),  # the tracker allows for a cuff's error
        ("default", "offset", (110, 70), (None, None)),
        ("default_v1", "model", (110, 70), (None, None)),
    ],
)
def test_a_reading_holds_at_its_window_and_changes_nothing_earlier(name, method, second, errors):
    model, recording = ppg2abp.load(name), simulate(2, duration_s=100)
    plain = model.predict(recording).windows
    one = model.predict(recording, calibration=[(20, 150, 95)], cuff_method=method).windows
    two = model.predict(recording, calibration=[(60, *second), (20, 150, 95)], cuff_method=method)
    assert one.loc[2, ["sbp", "dbp"]].tolist() == pytest.approx([150, 95], abs=errors[0])
    assert two.windows.loc[7, ["sbp", "dbp"]].tolist() == pytest.approx(second, abs=errors[1])
    assert one["calibrated"].tolist() == [False] * 2 + [True] * 10
    np.testing.assert_allclose(one["sbp"][:2], plain["sbp"][:2], atol=1e-3)
    np.testing.assert_allclose(two.windows["sbp"][:7], one["sbp"][:7], atol=1e-3)
    assert abs(one["sbp"][3] - 150) < 8


def test_the_paper_s_scaling_spans_the_widened_reading(model):
    result = model.predict(
        simulate(duration_s=30), calibration=[(None, 120, 80)], cuff_method="scaling"
    )
    assert (result.abp[:1024].min(), result.abp[:1024].max()) == pytest.approx((76, 126), abs=0.01)


def test_a_pulse_unlike_any_in_training_is_flagged():
    model = ppg2abp.load("default_v2")  # its gate lets a sinusoid through
    sinusoid = np.sin(2 * np.pi * 1.2 * np.arange(64 * 60) / 64)
    assert any("FAR FROM" in warning for warning in model.predict(sinusoid, 64).warnings)


def test_noise_gives_no_estimate_and_says_so(model):
    result = model.predict(
        np.random.default_rng(0).normal(size=6400), 64, calibration=[(0, 120, 80)]
    )
    assert result.windows["sbp"].isna().all() and np.isnan(result.abp).all()
    assert "No window passed" in result.warnings[0]


@pytest.mark.parametrize(
    ("signal", "options", "cause"),
    [
        ([], {"fs": 64}, "empty"),
        (np.ones(2000), {"fs": 64}, "flat"),
        (np.full(2000, np.nan), {"fs": 64}, "no finite value"),
        (np.arange(60), {"fs": 64}, "at least 2 s"),
        (np.zeros((2000, 3)), {"fs": 64}, "one channel"),
        (np.arange(2000), {}, "no sampling rate"),
        (np.arange(2000), {"fs": -1}, "sampling rate"),
        (simulate(duration_s=20), {"calibration": [(0, 80, 120)]}, "80"),
        (simulate(duration_s=20), {"calibration": [(120, 80)]}, "time_s, sbp, dbp"),
        (simulate(duration_s=20), {"calibration": [(7200, 120, 80)]}, "time zone"),
        (simulate(duration_s=20), {"cuff_method": "ofset"}, "Did you mean 'offset'"),
    ],
)
def test_bad_input_names_its_cause(model, signal, options, cause):
    with pytest.raises(ppg2abp.UserError, match=cause):
        model.predict(signal, **options)


def test_categories():
    sbp, dbp = np.array(
        [
            [119, 79],
            [120, 79],
            [119, 80],
            [130, 70],
            [140, 70],
            [110, 90],
            [181, 70],
            [150, 121],
            [np.nan] * 2,
        ]
    ).T
    assert categorise(sbp, dbp).tolist() == [
        "normal",
        "elevated",
        "stage_1",
        "stage_1",
        "stage_2",
        "stage_2",
        "crisis",
        "crisis",
        "",
    ]


@pytest.mark.parametrize(("chunk", "cuff"), [(37, []), (5000, [(30, 150, 95), (130, 140, 85)])])
def test_a_stream_gives_the_rows_of_predict_after_its_stated_delay(model, recording, chunk, cuff):
    ppg = recording.ppg.copy()
    ppg[4000:4100] = np.nan
    stream, rows = model.stream(64), []
    for reading in cuff:
        stream.calibrate(*reading)
    for start in range(0, len(ppg), chunk):
        rows.append(stream.push(ppg[start : start + chunk]))
        now_s = min(start + chunk, len(ppg)) / 64
        assert sum(map(len, rows)) == max(0, (now_s - stream.delay_s) // 8.192)
    streamed = pd.concat([*rows, stream.close()], ignore_index=True)
    whole = model.predict(ppg, 64, calibration=cuff).windows
    assert list(streamed) == list(whole) and streamed["reason"].tolist() == whole["reason"].tolist()
    np.testing.assert_allclose(
        streamed[["start_s", *PRESSURES]], whole[["start_s", *PRESSURES]], atol=0.05
    )


def test_a_stream_outlives_a_sensor_that_is_off(model):
    stream = model.stream(125)
    off = stream.push(np.zeros(8000))
    on = stream.push(simulate(duration_s=80).ppg)
    assert set(off["reason"]) == {"flat"} and on["accepted"].iloc[-1]


def test_a_fading_cuff_reading_is_flagged_and_makes_no_night_dip():
    steady = np.tile(simulate(1, duration_s=8 * 8.192).ppg, 2)
    ppg = np.full(20 * 3600 * 125, np.nan, np.float32)
    for start in range(0, len(ppg) - len(steady), 220 * 1024):  # two minutes each half hour
        ppg[start : start + len(steady)] = steady
    recording = ppg2abp.Recording(ppg, 125, start_time=datetime(2024, 1, 1, 10))
    result = ppg2abp.load("default_v1").predict(recording, calibration=[(20, 175, 105)])
    assert result.windows["sbp"].dropna().iloc[-1] < 165
    assert any(warning.startswith("STALE CUFF") for warning in result.warnings)
    assert "percent" not in summarise_prediction(result)["night_dip"]
