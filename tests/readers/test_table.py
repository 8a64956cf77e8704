from datetime import UTC, datetime

import numpy as np
import pytest

from ppg2abp import UserError, read
from tests.readers.wearable_files import pulse, write_rows

JITTERED = np.arange(450) / 30 + np.r_[0, np.random.default_rng(0).uniform(-0.006, 0.006, 449)]


def phone(path, stamps, time_s=JITTERED, header="time,R,G,B"):
    zeros = [0] * len(time_s)
    return write_rows(path / "a.csv", header, stamps, 200 - pulse(time_s), zeros, zeros)


def error_of(recording, offset=-200):
    return np.abs(recording.ppg - offset - pulse(np.arange(recording.ppg.size) / recording.fs))


@pytest.mark.parametrize("per_second", [1, 1e3, 1e6, 1e9])
@pytest.mark.parametrize("origin_s", [0, 1_700_000_000])
def test_jittered_frames_in_any_unit_land_on_the_true_curve(tmp_path, per_second, origin_s):
    recording = read(phone(tmp_path, (JITTERED + origin_s) * per_second))
    assert (recording.fs, recording.format) == (30, "phone")
    assert error_of(recording).max() < 0.03
    assert recording.start_time == (datetime.fromtimestamp(origin_s, UTC) if origin_s else None)


def test_clock_times_across_midnight(tmp_path):
    stamps = [f"23:59:{55 + t:06.3f}" if t < 5 else f"00:00:{t - 5:06.3f}" for t in JITTERED]
    assert error_of(read(phone(tmp_path, stamps))).max() < 0.03


def test_dropped_and_repeated_frames_are_mended_but_gaps_stay_empty(tmp_path):
    time_s = np.sort(np.r_[np.delete(JITTERED, [50, 90, *range(200, 215)]), JITTERED[300:303]])
    recording = read(phone(tmp_path, time_s * 1000, time_s))
    missing = set(np.flatnonzero(np.isnan(recording.ppg)))
    assert set(range(200, 215)) <= missing <= set(range(199, 216))
    assert np.nanmax(error_of(recording)) < 0.05


@pytest.mark.parametrize(("fs", "decimals"), [(125, 2), (64, 2), (30, 0), (1000, 3)])
def test_rounded_times_leave_the_samples_as_they_are(tmp_path, fs, decimals):
    time_s = np.arange(30 * min(fs, 200)) / fs
    stamps = np.floor(time_s * 10**decimals + 1e-6) / 10**decimals
    recording = read(write_rows(tmp_path / "a.csv", "Time [s],PLETH", stamps, pulse(time_s)))
    assert recording.fs == pytest.approx(fs, rel=2e-3)
    np.testing.assert_allclose(recording.ppg, pulse(time_s), atol=1e-9)


def test_an_empty_cell_is_a_missing_sample(tmp_path):
    time_s = np.arange(500) / 50
    values = ["" if 100 <= i < 150 else value for i, value in enumerate(pulse(time_s))]
    recording = read(write_rows(tmp_path / "a.csv", "t,ppg", time_s, values))
    assert np.flatnonzero(np.isnan(recording.ppg)).tolist() == list(range(100, 150))


def test_a_saturated_or_noisy_colour_is_passed_over(tmp_path):
    wave, noise = pulse(JITTERED), np.random.default_rng(1).normal(size=450)
    colours = np.minimum(256 - 3 * wave, 255), 80 - wave + 0.05 * noise, 20 + noise
    path = write_rows(tmp_path / "a.csv", "time,red,green,blue", JITTERED, *colours)
    assert error_of(read(path), -80).mean() < 0.1
    assert np.mean(read(path, column="Blue").ppg) == pytest.approx(-20, abs=0.2)


@pytest.mark.parametrize(
    ("stamps", "cause"),
    [
        (np.r_[JITTERED[:-1], 1e12], "timestamps span"),
        (np.r_[JITTERED[:-1], 20 * 86_400], "timestamps span"),
        (np.r_[JITTERED[:200], JITTERED[:250]], "line 202: the time goes back"),
        (np.arange(450), "unit of column 'time' is unclear"),
        (np.arange(450) * 0.25, "unit of column 'time' is unclear"),
        (np.zeros(450), "do not advance"),
    ],
)
def test_bad_times(tmp_path, stamps, cause):
    with pytest.raises(UserError, match=cause):
        read(phone(tmp_path, stamps))


def test_a_rate_is_asked_for_and_checked(tmp_path):
    plain = write_rows(tmp_path / "plain.csv", "", pulse(np.arange(640) / 64))
    with pytest.raises(UserError, match="fs="):
        read(plain)
    assert read(plain, 64).duration_s == 10
    for fs in (0, -64, float("nan"), "fast", True):
        with pytest.raises(UserError, match="fs="):
            read(plain, fs)
    assert read(phone(tmp_path, np.arange(450)), 30).fs == 30
    assert "not 29" in read(phone(tmp_path, JITTERED), 29).notes[-1]


def test_abp_and_acceleration_come_along(tmp_path):
    wave, still = pulse(np.arange(500) / 50), np.zeros(500)
    header = "II,Pleth,ABP [mmHg],acc_x,acc_y,acc_z"
    path = write_rows(
        tmp_path / "a.csv", header, still, wave, 90 + wave, still, still, still + 9.81
    )
    recording = read(path, 50)
    np.testing.assert_allclose(recording.abp, 90 + wave)
    np.testing.assert_allclose(recording.acc_g[0], [0, 0, 1], atol=1e-3)


def test_unnamed_columns_are_not_guessed_between(tmp_path):
    wave = pulse(np.arange(500) / 50)
    path = write_rows(tmp_path / "a.csv", "ch1,ch2", wave, 2 * wave)
    with pytest.raises(UserError, match="ch1, ch2. Name it with column="):
        read(path, 50)
    with pytest.raises(UserError, match="Unknown column 'ch3'"):
        read(path, 50, column="ch3")
    for column in ("CH2", 1, "1"):
        np.testing.assert_allclose(read(path, 50, column=column).ppg, 2 * wave, atol=1e-9)


@pytest.mark.parametrize("sign", [1, -1])
def test_polarity_is_detected_and_can_be_set(tmp_path, sign):
    wave = pulse(np.arange(640) / 64)
    np.save(tmp_path / "a.npy", sign * wave)
    found = read(tmp_path / "a.npy", 64)
    np.testing.assert_array_equal(found.ppg, wave)
    assert "detected" in found.notes[0]
    np.testing.assert_array_equal(read(tmp_path / "a.npy", 64, polarity="up").ppg, sign * wave)
    np.testing.assert_array_equal(read(tmp_path / "a.npy", 64, polarity="down").ppg, -sign * wave)


def test_polarity_overrides_the_format(tmp_path):
    path = phone(tmp_path, JITTERED)
    np.testing.assert_array_equal(read(path, polarity="down").ppg, read(path).ppg)
    np.testing.assert_array_equal(read(path, polarity="up").ppg, -read(path).ppg)
    with pytest.raises(UserError, match="Unknown polarity"):
        read(path, polarity="upward")


def test_ppg_bp_is_known_by_its_layout(tmp_path):
    counts = np.round(2000 + 400 * pulse(np.arange(2100) / 1000))
    (tmp_path / "2_1.txt").write_text("".join(f"{count}\t" for count in counts))
    recording = read(tmp_path / "2_1.txt")
    assert (recording.fs, recording.ppg.tolist()) == (1000, counts.tolist())
    (tmp_path / "2_1.txt").write_text("".join(f"{count}\t" for count in counts[:2000]))
    with pytest.raises(UserError, match="fs="):
        read(tmp_path / "2_1.txt")


def test_npy_needs_a_choice_in_two_dimensions_and_never_unpickles(tmp_path):
    rows = np.outer([1, 2, 3], pulse(np.arange(640) / 64))
    for array in (rows, rows.T):
        np.save(tmp_path / "a.npy", array)
        np.testing.assert_array_equal(read(tmp_path / "a.npy", 64, column=2).ppg, rows[2])
        with pytest.raises(UserError, match="from 0 to 2"):
            read(tmp_path / "a.npy", 64)
    np.save(tmp_path / "a.npy", np.array([{}, 1], dtype=object))
    with pytest.raises(UserError, match="never loaded"):
        read(tmp_path / "a.npy", 64)


def test_a_row_counter_is_not_taken_for_the_ppg(tmp_path):
    time_s = np.arange(500) / 50
    path = write_rows(tmp_path / "a.csv", ",time,sample", range(500), time_s, pulse(time_s))
    np.testing.assert_allclose(read(path).ppg, pulse(time_s), atol=1e-9)


@pytest.mark.parametrize("missing", [30, 1000])
def test_a_lone_column_may_start_with_a_gap(tmp_path, missing):
    path = tmp_path / "signal.csv"
    np.savetxt(path, np.r_[np.full(missing, np.nan), np.sin(np.arange(640) / 9)])
    ppg = read(path, 64, polarity="up").ppg
    assert np.isnan(ppg[:missing]).all() and ppg[missing + 9] == pytest.approx(np.sin(1))
    np.savetxt(path, np.full(missing, np.nan))
    with pytest.raises(UserError, match="all NaN"):
        read(path, 64)
