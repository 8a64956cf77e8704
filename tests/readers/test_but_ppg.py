import numpy as np
import pytest

from ppg2abp.errors import UserError
from ppg2abp.readers import read

PULSE = np.sin(2 * np.pi * 1.2 * np.arange(300) / 30)
NOISE = np.random.default_rng(0).normal(size=300)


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


def in_colour(tmp_path):
    values = np.transpose([np.full(300, 255), 80 - PULSE, 30 + NOISE])
    np.round(values * 100).astype("<i2").tofile(tmp_path / "125050_PPG.dat")
    lines = [f"125050_PPG.dat 16 100(0)/a.u. 0 0 0 0 0 PPG_{colour}" for colour in "RGB"]
    header = tmp_path / "125050_PPG.hea"
    header.write_text("\n".join(["125050_PPG 3 30 300", *lines]))
    return header


def test_the_colour_with_a_pulse_is_chosen_and_inverted(tmp_path):
    header = in_colour(tmp_path)
    np.testing.assert_allclose(read(header).ppg, PULSE - 80, atol=0.01)
    np.testing.assert_allclose(read(header, column="blue").ppg, -30 - NOISE, atol=0.01)
    with pytest.raises(UserError, match="B, G, R"):
        read(header, column="violet")


def test_the_other_colours_point_the_same_way(tmp_path):
    header = in_colour(tmp_path)
    colours = read(header).channels
    assert set(colours) == {"red", "blue"} and colours["blue"].fs_hz == 30
    np.testing.assert_allclose(colours["blue"].values, -30 - NOISE, atol=0.01)
    turned = read(header, polarity="up", channels=["green"])
    np.testing.assert_allclose(turned.channels["green"].values, 80 - PULSE, atol=0.01)
    np.testing.assert_array_equal(turned.channels["green"].values, turned.ppg)


def test_the_accelerometer_and_the_ecg_lie_beside_the_ppg(tmp_path):
    header = in_colour(tmp_path)
    axes = [f"125050_ACC.dat 16 10(0)/mg 0 0 0 0 0 ACC_{axis}" for axis in "XYZ"]
    (tmp_path / "125050_ACC.hea").write_text("\n".join(["125050_ACC 3 100 1000", *axes]))
    np.tile([6000, 0, -8000], 1000).astype("<i2").tofile(tmp_path / "125050_ACC.dat")
    lead = "125050_ECG 1 1000 10000\n125050_ECG.dat 32 2(0)/uV 0 0 0 0 0 ECG"
    (tmp_path / "125050_ECG.hea").write_text(lead)
    np.arange(10_000, dtype="<i4").tofile(tmp_path / "125050_ECG.dat")
    recording = read(header, channels=["ecg"])
    assert (recording.acc_fs_hz, recording.channels["ecg"].fs_hz) == (100, 1000)
    np.testing.assert_allclose(recording.acc_g[-1], [0.6, 0, -0.8])
    np.testing.assert_allclose(recording.channels["ecg"].values, np.arange(10_000) / 2)
    assert recording.population == "awake" and "ecg" not in read(header).channels
    (tmp_path / "125050_ACC.dat").unlink()
    assert read(header).acc_g is None and "ACC was left out" in read(header).notes[-1]
