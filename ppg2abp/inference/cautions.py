"""What a user must know before they trust a prediction."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ppg2abp.calibration.evidence import Evidence
from ppg2abp.calibration.methods import Method
from ppg2abp.calibration.population import AMBULATORY, ENOUGH_READINGS
from ppg2abp.calibration.readings import REACH_S
from ppg2abp.errors import MOST_NAMED, Note, applying
from ppg2abp.inference.checkpoint import Checkpoint
from ppg2abp.inference.prediction import Prediction

# A wristband's filter alone takes a good pulse past a novelty of 1, the edge of the training data.
FAR_NOVELTY, NOVEL_SHARE = 1.5, 0.25
STALE_S, STALE_AWAKE_S = 1800.0, 35 * 86_400.0
UNUSED = {
    "before_recording": f"over {REACH_S / 60:g} minutes before the recording",
    "after_recording": f"over {REACH_S / 60:g} minutes after the recording",
    "after_last_window": "after the last accepted window, and count only for later recordings",
    "no_accepted_window": "in a recording with no accepted window",
    "no_calibration": "ignored by cuff_method=none",
}
STALE_SHARE = 0.1  # of the accepted windows
# A window looks like exercise at the first rate, or at the second while the arm keeps moving.
# These are rules of thumb, and were not fitted.
EXERCISE_BPM, MOVING_BPM = 120.0, 100.0
MOVING_G, MOVING_WINDOWS = 0.1, 7  # the median motion of this many windows around it


def _calibration_notes(result: Prediction) -> Iterator[Note]:
    """Say which windows have no reading before them, and which readings went unused."""
    accepted, readings = result.windows[result.windows["accepted"]], result.readings
    uncalibrated = int((~accepted["calibrated"]).sum())
    if uncalibrated == len(accepted) and (len(accepted) or readings.empty):
        cause = "was given" if readings.empty else "comes before any accepted window"
        yield Note(
            "uncalibrated",
            f"UNCALIBRATED: no cuff reading {cause}, so the level is mostly a guess from other "
            "people and may be off by tens of mmHg. Give a reading, such as cuff=120/80.",
        )
    elif uncalibrated:
        text = f"{uncalibrated} window(s) before the first cuff reading are uncalibrated."
        yield Note("early", text)
    if len(accepted):
        for reason, count in readings["reason"][~readings["used"]].value_counts().items():
            why = UNUSED.get(str(reason), f"{reason} readings")
            yield Note("unused_readings", f"{count} cuff reading(s) were not used: they are {why}.")


def _age_notes(result: Prediction) -> Iterator[Note]:
    """Warn if many windows were estimated long after the latest cuff reading.

    The limit is half an hour for a method whose estimates drift back to the population's level, and
    five weeks for the others.
    """
    age_s, method = result.windows["cuff_age_s"][result.windows["accepted"]], result.cuff_method
    forgets = method == "model" or (method == "tracker" and result.population == "bedside")
    stale = (age_s > (STALE_S if forgets else STALE_AWAKE_S)).mean()
    if stale > STALE_SHARE and forgets:
        yield Note(
            "stale_cuff",
            f"STALE CUFF: {stale:.0%} of the accepted windows are over {STALE_S / 60:g} minutes "
            "after a reading. Their estimates drift towards the training population's level, "
            "which can look like a trend. Give more readings, or use cuff_method=offset.",
        )
    elif stale > STALE_SHARE:
        yield Note(
            "old_cuff",
            "The latest cuff reading is over five weeks old. A slow change of pressure, as from "
            "a treatment, does not show in the pulse: take a new reading.",
        )


def _ambulatory_notes(result: Prediction) -> Iterator[Note]:
    """Say that the person was taken to be up and about, and what more readings would buy."""
    if result.population == "ambulatory" and result.windows["accepted"].any():
        yield AMBULATORY
        if len(result.calibration) < ENOUGH_READINGS:
            yield result._population.few_readings_note("age" in result.calibration.person)


def surprise_notes(method: Method, evidence: Evidence, start_s: float = 0.0) -> Iterator[Note]:
    """Warn of new cuff readings that are far from what earlier ones suggest, as a typo would be.

    Each note says how the calibration `method` treats the reading. `start_s` is when the recording
    begins on the clock of the readings.
    """
    history = evidence.history
    if len(history) < 2:
        return
    state = method.population.tracker.filtered(history)
    surprising = np.flatnonzero(state.surprise_mmhg.any(axis=1))
    for row in surprising[surprising >= evidence.first_new][:MOST_NAMED]:
        values, before = (
            f"{s:g}/{d:g}" for s, d in history.pressures[[row, history.previous[row]]]
        )
        if method.name != "tracker":
            outcome = f"cuff_method={method.name} follows it"
        elif state.doubted[row]:
            outcome = "It counts for little, unless the next reading confirms the change"
        else:
            outcome = "The estimates follow it"
        yield Note(
            "surprising_reading",
            f"CHECK THE READING {values} at {history.time_s[row] - start_s:.0f} s: it is "
            f"{np.abs(state.surprise_mmhg[row]).max():.0f} mmHg from what the earlier readings "
            f"suggest, the last of which was {before}. {outcome}.",
        )


def _signal_notes(table: pd.DataFrame) -> list[str]:
    """Say what in a recording's table of windows makes its estimates doubtful."""
    accepted = table[table["accepted"]]
    novel = (accepted["novelty"] > FAR_NOVELTY).mean()
    notes = {
        "none_accepted": (
            accepted.empty,
            "No window passed the quality gate, so there is no estimate. Most common reason: "
            f"{table['reason'].mode().iloc[0]}.",
        ),
        "polarity": (
            table["reason"].isin(["shape", "clipped"]).mean() > 0.5,
            "Most pulses look upside down or clipped. If the signal falls in systole, give "
            "polarity=down; if it rises, polarity=up.",
        ),
        "short": (
            table["short"].any(),
            "SHORT: the recording is shorter than one window, so the result rests on a few beats.",
        ),
        "novel": (
            novel > NOVEL_SHARE,
            f"FAR FROM THE TRAINING DATA: {novel:.0%} of the accepted windows have a pulse shape "
            "that the model has hardly seen. Errors may exceed the intervals.",
        ),
        "irregular": (
            accepted["irregular"].mean() > 0.25,
            "The rhythm is irregular in many windows, where estimates are less sure.",
        ),
    }
    return applying(notes)


def _exercise_notes(result: Prediction) -> Iterator[Note]:
    """Warn of an awake person's accepted windows that look like exercise."""
    windows = result.windows
    motion_g = windows["motion_g"].rolling(MOVING_WINDOWS, center=True, min_periods=1).median()
    fast_and_moving = (windows["hr_bpm"] >= MOVING_BPM) & (motion_g >= MOVING_G)
    exercise = windows[
        windows["accepted"] & ((windows["hr_bpm"] >= EXERCISE_BPM) | fast_and_moving)
    ]
    if len(exercise) and result.population != "bedside":
        yield Note(
            "exercise",
            f"EXERCISE: {len(exercise)} accepted window(s) between "
            f"{exercise['start_s'].iloc[0]:.0f} and {exercise['end_s'].iloc[-1]:.0f} s look like "
            "exercise, by their heart rate or movement. Unless the model was tested in exercise, "
            "their pressures may be far outside the intervals.",
        )


def _phase_notes(result: Prediction) -> Iterator[Note]:
    """Warn of protocol phases, such as rest or stress, that reach outside the recording."""
    phases, duration_s = result._phase_times, result.recording.duration_s
    cut_off = phases["phase"][(phases["start_s"] < -1) | (phases["end_s"] > duration_s + 1)]
    if len(cut_off):
        text = f"The phase(s) {', '.join(cut_off)} reach outside the recording. Check their times."
        yield Note("phase_outside", text)


def _model_notes(result: Prediction, checkpoint: Checkpoint) -> list[str]:
    """Say where the model or its method does not suit this person, or was trained unsoundly."""
    provenance, population = checkpoint.provenance, result._population
    estimated = bool(result.windows["accepted"].any())
    wants_age = "age" in checkpoint.estimator.inputs.names or population.sets_level
    notes = {
        "scaling": (
            result.cuff_method == "scaling",
            "The scaling method returns about the cuff reading whatever the PPG says.",
        ),
        "no_demographics": (
            estimated and wants_age and "age" not in result.calibration.person,
            "The model was fitted with demographics and was given no age, so it assumes an "
            "average person. Give age=, sex=, height_cm= and weight_kg=.",
        ),
        "unmet_population": (
            estimated and not population.subjects and checkpoint.format_version > 1,
            f"The model has met no {population.name} people, so its level and its intervals may "
            "not suit them.",
        ),
        "one_population": (
            estimated and checkpoint.format_version == 1 and population.name != "bedside",
            "This checkpoint is older than populations: it takes everyone for someone like its "
            "training subjects. cuff_method=tracker keeps an awake person's own level.",
        ),
        "simulated": (provenance.simulated, "The model was trained on SIMULATED data."),
        "leaky_model": (
            provenance.leaky,
            "The model was trained on a LEAKY split, so its intervals are too narrow.",
        ),
    }
    return applying(notes)


def cautions(result: Prediction, checkpoint: Checkpoint) -> list[str]:
    """List the reasons to doubt a prediction: its readings, its signal and its model."""
    notes = [*checkpoint.notes, *_calibration_notes(result), *_age_notes(result)]
    notes += [*_ambulatory_notes(result), *_exercise_notes(result), *_phase_notes(result)]
    accepted = result.windows[result.windows["accepted"]]
    if len(accepted):
        given = accepted.assign(**result.calibration.person)
        notes += checkpoint.estimator.inputs.notes(result.model, given)
    return [*notes, *_signal_notes(result.windows), *_model_notes(result, checkpoint)]
