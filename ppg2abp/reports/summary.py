"""A prediction in a few numbers: `predict`'s metrics.json."""

from typing import Any

import pandas as pd

from ppg2abp.dsp.wear import wear_s
from ppg2abp.errors import Note, codes
from ppg2abp.inference.prediction import CATEGORIES, Prediction
from ppg2abp.reports.clock import LONG_S, clock_name, night_dip

FORMAT_VERSION = 1
SIMULATED = Note("simulated", "The recording is SIMULATED.")
NO_WAVEFORM = "This model gives pressures but no waveform, so the ABP in abp.csv is empty."


def summarised(windows: pd.DataFrame) -> pd.DataFrame:
    """The accepted windows, less those before the first cuff reading: their level is another."""
    return windows[windows["calibrated" if windows["calibrated"].any() else "accepted"]]


def summarise_prediction(prediction: Prediction) -> dict[str, Any]:
    recording, windows = prediction.recording, prediction.windows
    accepted, used = windows[windows["accepted"]], summarised(windows)
    start, dip = recording.start_time, None
    warnings = [SIMULATED] * recording.simulated + prediction.warnings
    if start and recording.duration_s >= LONG_S and len(used):
        dip = night_dip(used, start)
        if "stale_cuff" in codes(warnings):  # the fading of a morning reading would pass for a dip
            dip = {"half_hours": dip["half_hours"]}
    no_waveform = len(accepted) > 0 and prediction._waves is None
    return {
        "format_version": FORMAT_VERSION,
        "recording": recording.name,
        "format": recording.format,
        "fs_hz": recording.fs,
        "duration_s": recording.duration_s,
        "wear_s": wear_s(windows),
        "left_out_s": max(0.0, round(recording.duration_s - windows["end_s"].iloc[-1], 3)),
        "start_time": start and start.isoformat(timespec="seconds"),
        "clock": clock_name(start),
        "wearers_clock": recording.wearers_clock,
        "model": prediction.model,
        "population": prediction.population,
        "evidence": prediction._population.evidence,
        "cuff_method": prediction.cuff_method,
        "calibrated": bool(windows["calibrated"].any()),
        "warnings": warnings,
        "warning_codes": codes(warnings),
        "notes": recording.notes + [NO_WAVEFORM] * no_waveform,
        "accepted_share": len(accepted) / len(windows),
        "counts": {
            "total": len(windows),
            "accepted": len(accepted),
            "partial": int(accepted["partial"].sum()),
            "irregular": int(accepted["irregular"].sum()),
            "rejected_ppg": windows.loc[~windows["accepted"], "reason"].value_counts().to_dict(),
        },
        "median": used[["sbp", "dbp", "map"]].median().to_dict()
        | {"hr_bpm": accepted["hr_bpm"].dropna().median()},
        "interval": {
            target: used[[f"{target}_low", f"{target}_high"]].median().tolist()
            for target in ("sbp", "dbp")
            if used[f"{target}_low"].notna().any()
        },
        "categories": {name: int((used["category"] == name).sum()) for name in CATEGORIES},
        "night_dip": dip,
    }
