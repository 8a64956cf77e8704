import numpy as np
from scipy import signal

from ppg2abp.dsp.filters import band_pass, detrend


def test_default_band_is_kept_and_the_literal_filter_stops_nothing(config):
    def gain_db(name, hz):
        given = config("preprocess", name)
        sections = band_pass(
            *(given[k] for k in ("order", "low_hz", "high_hz", "stop_db", "fs_hz"))
        )
        return 20 * np.log10(np.abs(signal.sosfreqz(sections, np.array(hz), fs=125)[1]))

    assert gain_db("default", [0.5, 1, 8]).min() > -0.2
    assert gain_db("default", [0.1, 0.3, 12, 50]).max() <= -20
    assert gain_db("paper_literal", [0.25, 30]).min() > -6


def test_detrend_removes_a_line_and_halves_the_cutoff():
    time_s = np.arange(12_500) / 125
    wave = np.sin(2 * np.pi * 0.2 * time_s)
    np.testing.assert_allclose(
        detrend(wave + time_s, 0.2, 125)[2500:-2500], wave[2500:-2500] / 2, atol=1e-3
    )
