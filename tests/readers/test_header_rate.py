import numpy as np
import pytest

import ppg2abp


@pytest.mark.parametrize(
    ("stated", "fs_hz"), [("1,000 Hz", 1000), ("62,500 Hz", 62.5), ("1,000 kHz", 1000)]
)
def test_a_comma_in_a_stated_rate(tmp_path, stated, fs_hz):
    path = tmp_path / "pulse.txt"
    rows = [f"{value:.3f}" for value in np.sin(np.arange(12 * fs_hz) / fs_hz * 7)]
    path.write_text("\n".join([f"# Sampling rate: {stated}", "ppg", *rows]))
    assert ppg2abp.read(path).fs == fs_hz
