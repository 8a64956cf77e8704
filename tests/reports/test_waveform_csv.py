import numpy as np
import pandas as pd
import pytest

from ppg2abp.reports.waveform_csv import CHUNK_ROWS, write_waveform


def test_cells_are_spelt_plainly(tmp_path):
    abp = np.array([120.456, np.nan, 99.999, 0.05, -3.2, -0.001, 1000, np.inf], np.float32)
    write_waveform(tmp_path / "abp.csv", abp, 10, np.arange(len(abp)) == 2)
    assert (tmp_path / "abp.csv").read_text().split() == [
        *("time_s,abp,copied", "0.000,120.46,0", "0.100,,0", "0.200,100.00,1", "0.300,0.05,0"),
        *("0.400,-3.20,0", "0.500,0.00,0", "0.600,1000.00,0", "0.700,,0"),
    ]


@pytest.mark.parametrize("fs_hz", [29.97, 64, 20_000])
def test_rows_run_on_across_chunks(tmp_path, fs_hz):
    abp = np.random.default_rng(0).uniform(20, 250, 2 * CHUNK_ROWS + 5).astype(np.float32)
    abp[:CHUNK_ROWS] = np.nan
    write_waveform(tmp_path / "abp.csv", abp, fs_hz, np.zeros(len(abp), bool))
    read = pd.read_csv(tmp_path / "abp.csv")
    np.testing.assert_allclose(read["abp"], abp, rtol=0, atol=0.0051)
    np.testing.assert_allclose(read["time_s"] * fs_hz, np.arange(len(abp)), rtol=0, atol=0.01)


@pytest.mark.parametrize(("fs_hz", "decimals"), [(64, 4), (20_000, 7)])
def test_numbers_of_any_size_are_spelt_as_python_spells_them(tmp_path, fs_hz, decimals):
    random = np.random.default_rng(0)
    sizes = np.append(10 ** random.uniform(-3, 9.9, 1000), np.arange(200) / 8)  # eighths are ties
    abp = (sizes * random.choice([-1, 1], len(sizes))).astype(np.float32)
    write_waveform(tmp_path / "abp.csv", abp, fs_hz, abp > 1)
    expected = [
        f"{row / fs_hz:.{decimals}f},{value:z.2f},{value > 1:d}"
        for row, value in enumerate(abp.tolist())
    ]
    assert (tmp_path / "abp.csv").read_text().split()[1:] == expected
