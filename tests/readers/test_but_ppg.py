import numpy as np
import pytest

from ppg2abp.errors import UserError
from ppg2abp.readers import read

PULSE = np.sin(2 * np.pi * 1.2 * np.arange(300) / 30)


def transposed(folder, name):
    lines = [
        f"{name}.dat 16 {32767 / (value - 250):.6f}(-32767)/a.u. 0 0 0 0 0 " for value in PULSE
    ]
    (folder / f"{name}.hea").write_text("\n".join([f"{name} 300 30 1", *lines]))
    np.zeros(300, "<i2").tofile(folder / f"{name}.dat")
    return folder / f"{name}.hea"


def test_the_first_release_holds_its_samples_in_the_gains(tmp_path):
    recording = read(transposed(tmp_path, "100001_PPG"))
    assert (recording.fs, recording.format) == (30, "but_ppg")
    np.testing.assert_allclose(recording.ppg, PULSE - 250, atol=1e-3)


def test_the_ecg_is_not_taken_for_a_ppg(tmp_path):
    with pytest.raises(UserError, match="no PLETH") as caught:
        read(transposed(tmp_path, "100001_ECG"))
    assert len(str(caught.value)) < 400


def test_the_colour_with_a_pulse_is_chosen_and_inverted(tmp_path):
    noise = np.random.default_rng(0).normal(size=300)
    values = np.transpose([np.full(300, 255), 80 - PULSE, 30 + noise])
    np.round(values * 100).astype("<i2").tofile(tmp_path / "125050_PPG.dat")
    lines = [f"125050_PPG.dat 16 100(0)/a.u. 0 0 0 0 0 PPG_{colour}" for colour in "RGB"]
    header = tmp_path / "125050_PPG.hea"
    header.write_text("\n".join(["125050_PPG 3 30 300", *lines]))
    np.testing.assert_allclose(read(header).ppg, PULSE - 80, atol=0.01)
    np.testing.assert_allclose(read(header, column="blue").ppg, -30 - noise, atol=0.01)
    with pytest.raises(UserError, match="B, G, R"):
        read(header, column="violet")
