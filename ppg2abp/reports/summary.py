"""A prediction in a few numbers: `predict`'s metrics.json."""

from collections import Counter
from typing import Any

import numpy as np

from ppg2abp.data.days import Day
from ppg2abp.dsp.wear import wear_s
from ppg2abp.errors import Note, codes
from ppg2abp.evaluation.ambulatory import HalfHours, recorded_means
from ppg2abp.evaluation.ambulatory_findings import findings, reading_counts
from ppg2abp.evaluation.cohort import HRV
from ppg2abp.inference.findings import CATEGORIES, summarised
from ppg2abp.inference.indices import ALL_INDICES, IN_MMHG, check_rows, checked_on
from ppg2abp.inference.phases import MIN_HRV_BEATS
from ppg2abp.inference.prediction import Prediction
from ppg2abp.reports.clock import LONG_S, clock_name

FORMAT_VERSION = 1
SIMULATED = Note("simulated", "The recording is SIMULATED.")
NO_WAVEFORM = "This model gives pressures but no waveform, so the ABP in abp.csv is empty."


def _day_and_night(prediction: Prediction, day: Day, stale: bool) -> dict[str, Any]:
    """Make metrics.json's `night_dip`, and `ambulatory` with the cuff's own figures."""
    slots = HalfHours.of(prediction._with_held(), prediction.readings, day)
    means, counts = recorded_means(slots, stale), slots.estimated["period"].value_counts()
    periods = {"day": "awake", "night": "asleep"}
    dip: dict[str, Any] = {"half_hours": {n: int(counts.get(p, 0)) for n, p in periods.items()}}
    if np.isfinite(means.loc["dip", "sbp"]):
        own = means[["sbp", "dbp", "hr_bpm"]]
        dip |= {
            name: own.loc[row].to_dict() for name, row in (periods | {"percent": "dip"}).items()
        }
    sleep = {"sleep_h": day.sleep_h, "wake_h": day.wake_h}
    calibrated = bool(prediction.windows["calibrated"].any())
    found = findings(slots, means, "", calibrated) | findings(slots, means, "cuff_")
    found |= reading_counts(slots)
    return {"night_dip": dip, "ambulatory": means.to_dict() | sleep | found}


def _hrv(prediction: Prediction) -> dict[str, Any] | None:
    """Return the medians of hrv.csv's spans, or None in an irregular rhythm."""
    spans = prediction.hrv.dropna(subset=list(HRV))
    spans = spans[spans["beats"] >= MIN_HRV_BEATS]
    if spans.empty or "irregular" in codes(prediction.warnings):
        return None
    return {"spans": len(spans), **spans[list(HRV)].median()}


def _median_indices(prediction: Prediction) -> dict[str, float]:
    """Return each index's median; of those in mmHg, over the same windows as the pressures'."""
    indices = prediction.indices[ALL_INDICES]
    in_mmhg = indices.loc[summarised(prediction.windows).index, IN_MMHG]
    return {name: in_mmhg.get(name, values).dropna().median() for name, values in indices.items()}


def summarise_prediction(prediction: Prediction, day: Day | None = None) -> dict[str, Any]:
    """Make a recording's metrics.json, all but its errors. `day` has the wearer's sleep."""
    recording, windows = prediction.recording, prediction.windows
    accepted, used = windows[windows["accepted"]], summarised(windows)
    start, days = recording.start_time, dict.fromkeys(("night_dip", "ambulatory"))
    warnings = [SIMULATED, *prediction.warnings] if recording.simulated else prediction.warnings
    if start and recording.duration_s >= LONG_S and len(used):
        days = _day_and_night(prediction, day or Day.of(recording), "stale_cuff" in codes(warnings))
    no_waveform = len(accepted) > 0 and prediction._waves is None
    notes = [*recording.notes, NO_WAVEFORM] if no_waveform else recording.notes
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
        "notes": notes,
        "note_codes": codes(notes),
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
        "hrv": _hrv(prediction) if len(accepted) else None,
        "indices": _median_indices(prediction),
        "checked_on": checked_on(prediction._wave_checks),
        "checks": check_rows(prediction._wave_checks),
        "categories": dict.fromkeys(CATEGORIES, 0) | Counter(filter(None, used["category"])),
        "supported_categories": dict.fromkeys(CATEGORIES, 0)
        | Counter(used["category"][used["category_supported"]]),
        **days,
        "phases": prediction.phases.to_dict("records"),
        "corrections": prediction.corrections.to_dict("records"),
    }
