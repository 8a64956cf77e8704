"""What a user must know before they trust a prediction."""

from collections.abc import Iterator

from ppg2abp.calibration.readings import REACH_S
from ppg2abp.errors import Note, applying
from ppg2abp.inference.checkpoint import Checkpoint
from ppg2abp.inference.prediction import Prediction

# A wristband's filter alone takes a sound pulse past a novelty of 1, the edge of the training data.
FAR_NOVELTY, NOVEL_SHARE = 1.5, 0.25
STALE_S, STALE_AWAKE_S = 1800.0, 35 * 86_400.0
UNUSED = {
    "before_recording": f"over {REACH_S / 60:g} minutes before the recording",
    "after_recording": f"over {REACH_S / 60:g} minutes after the recording",
    "after_last_window": "after the last accepted window, and count only for later recordings",
    "no_accepted_window": "in a recording with no accepted window",
}


def _of_readings(result: Prediction) -> Iterator[Note]:
    windows, readings = result.windows, result.readings
    accepted, method = windows[windows["accepted"]], result.cuff_method
    if not accepted["calibrated"].any() and (len(accepted) or readings.empty):
        cause = "was given" if readings.empty else "comes before any accepted window"
        yield Note(
            "uncalibrated",
            f"UNCALIBRATED: no cuff reading {cause}, so the level is mostly a guess from other "
            "people and may be off by tens of mmHg. Give a reading, such as cuff=120/80.",
        )
    elif early := (~accepted["calibrated"]).sum():
        yield Note("early", f"{early} window(s) before the first cuff reading are uncalibrated.")
    for reason, count in readings["reason"][~readings["used"]].value_counts().items():
        if len(accepted):
            why = UNUSED.get(str(reason), f"{reason} readings")
            yield Note("unused_readings", f"{count} cuff reading(s) were not used: they are {why}.")
    forgets = method == "model" or (method == "tracker" and result.population == "bedside")
    stale = (accepted["cuff_age_s"] > (STALE_S if forgets else STALE_AWAKE_S)).mean()
    if stale > 0.1 and forgets:
        yield Note(
            "stale_cuff",
            f"STALE CUFF: {stale:.0%} of the accepted windows are over {STALE_S / 60:g} minutes "
            "after a reading. Their estimates drift towards the training population's level, "
            "which can look like a trend. Give more readings, or use cuff_method=offset.",
        )
    elif stale > 0.1:
        yield Note(
            "old_cuff",
            "The latest cuff reading is over five weeks old. A slow change of pressure, as from "
            "a treatment, does not show in the pulse: take a new reading.",
        )


def cautions(result: Prediction, checkpoint: Checkpoint) -> list[str]:
    table, provenance, population = result.windows, checkpoint.provenance, result._population
    accepted, known = table[table["accepted"]], result.calibration.person
    novel = (accepted["novelty"] > FAR_NOVELTY).mean()
    wanted = "age" in checkpoint.estimator.inputs.names or population.sets_level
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
        "scaling": (
            result.cuff_method == "scaling",
            "The scaling method returns about the cuff reading whatever the PPG says.",
        ),
        "no_demographics": (
            len(accepted) and wanted and "age" not in known,
            "The model was fitted with demographics and was given no age, so it assumes an "
            "average person. Give age=, sex=, height_cm= and weight_kg=.",
        ),
        "unmet_population": (
            len(accepted) and not population.subjects and checkpoint.format_version > 1,
            f"The model has met no {population.name} people, so its level and its intervals may "
            "not suit them.",
        ),
        "one_population": (
            len(accepted) and checkpoint.format_version == 1 and population.name == "awake",
            "This checkpoint is older than populations: it takes everyone for someone like its "
            "training subjects. cuff_method=tracker keeps an awake person's own level.",
        ),
        "simulated": (provenance.simulated, "The model was trained on SIMULATED data."),
        "leaky_model": (
            provenance.leaky,
            "The model was trained on a LEAKY split, so its intervals are too narrow.",
        ),
    }
    missing = checkpoint.estimator.inputs.notes(result.model, accepted.assign(**known))
    return [
        *checkpoint.notes,
        *_of_readings(result),
        *missing * bool(len(accepted)),
        *applying(notes),
    ]
