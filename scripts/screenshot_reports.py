"""Rebuild docs/reports.png, the manual's picture of two reports. It needs `chromium`.

python scripts/screenshot_reports.py DATA
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from demo import write_wrist_recording
from PIL import Image

from ppg2abp.cli import main

WIDTH, HEIGHT = 880, 1000  # of each report, in pixels


def screenshot(folder: Path, *arguments: str) -> Image.Image:
    """Run a command that writes a report into `folder`, and return the top of that page."""
    if main([*arguments, f"output_dir={folder}"]):
        raise SystemExit(1)
    picture, page = folder / "top.png", (folder / "report.html").as_uri()
    options = ["--headless", "--hide-scrollbars", f"--window-size={WIDTH},{HEIGHT}"]
    options += ["--disable-background-networking", "--disable-component-update", "--no-first-run"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.append("--no-sandbox")  # Chromium does not start as root without it
    subprocess.run(["chromium", *options, f"--screenshot={picture}", page], check=True)
    return Image.open(picture)


if __name__ == "__main__":
    month = ["data=manifest", f"data.root={Path(sys.argv[1], 'wrist-month')}"]
    both = Image.new("RGB", (2 * WIDTH, HEIGHT), "white")
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        both.paste(screenshot(work / "left", "evaluate", *month, "calibration=first_of_subject"))
        cuff = write_wrist_recording(wrist := work / "SIMULATED-wrist")
        both.paste(screenshot(work / "right", "predict", str(wrist), f"cuff={cuff}"), (WIDTH, 0))
    both.save(Path(__file__).parents[1] / "docs" / "reports.png", optimize=True)
