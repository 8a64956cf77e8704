import re
import shutil
import subprocess

import numpy as np
import pytest

import ppg2abp
from ppg2abp.cli import main
from ppg2abp.data.simulator import simulate
from ppg2abp.reports.zoom import write_zoom_page

FS_HZ, DAY_S = 25, 86_400
BYTES_A_BEAT = 23


def test_a_days_page_zooms_to_ten_seconds_and_has_their_beats(tmp_path):
    if not (browser := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("needs Chromium")
    # A gap takes as much of the page as a pulse does, and no time to predict.
    ppg = np.full(DAY_S * FS_HZ, np.nan)
    ppg[70_000 * FS_HZ : 70_120 * FS_HZ] = simulate(2, 120, FS_HZ).ppg
    recording = ppg2abp.Recording(ppg, FS_HZ, tags_s=(70_055,))
    result = ppg2abp.load("ridge_calibrated").predict(recording, phases=["", "</script>"])
    write_zoom_page(result, page := tmp_path / "signal.html")
    assert page.stat().st_size + 150_000 * BYTES_A_BEAT < 25e6
    options = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking"]
    options += [f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    command = [browser, *options, f"{page.as_uri()}#70050-70060"]
    dom = subprocess.run(command, capture_output=True, timeout=300, check=True).stdout.decode()
    beats = result.beats["upstroke_s"].between(70_050, 70_060).sum()
    assert beats > 8 and f"In view: 10.0 s with {beats} beats." in dom
    interval_track = re.search(r'<g class="subplot xy5".*?</svg>', dom, re.DOTALL)[0]
    assert interval_track.count('class="point"') == beats


def test_a_week_is_refused_before_it_is_predicted(tmp_path, capsys):
    np.save(file := tmp_path / "week.npy", np.resize(np.arange(9, dtype=np.int8), 7 * DAY_S * 10))
    words = ["fs=10", "polarity=up", "zoom=true", f"output_dir={tmp_path / 'out'}"]
    assert main(["predict", str(file), *words]) == 1
    assert "lasts 168 h, and zoom=true takes up to 30 h" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
