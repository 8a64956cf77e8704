"""One sentence on how far a model's tests cover the device and the activity at hand."""

from collections.abc import Iterable

#: The devices, by their files' formats, that are in none of the shipped models' tests.
UNTESTED_DEVICES = {
    "e4": "Empatica band",
    "embraceplus": "Empatica band",
    "video": "phone camera",
    "but_ppg": "phone camera",
}


def trust_sentence(evidence: str, population: str, formats: Iterable[str] = ()) -> str:
    """Say what a model was not tested on. Only the shipped checkpoints record `evidence`."""
    if not evidence:
        return (
            f"This model records no test on {population} people, so check it against a reference "
            "of your own before you rely on it."
        )
    if population == "bedside":
        return (
            "This model was tested only on the monitors of a few patients in surgery and intensive "
            "care, so check it against a reference on your own patients."
        )
    devices = dict.fromkeys(UNTESTED_DEVICES[name] for name in formats if name in UNTESTED_DEVICES)
    activity = "on nobody up and about" if population == "ambulatory" else "in no exercise"
    if devices:
        return (
            f"This model was tested on no {' or '.join(devices)} and {activity}, so these "
            "pressures are unproven."
        )
    return (
        f"This model was tested on only a few wrist and finger sensors and {activity}, so its "
        "pressures are unproven for any other device or activity."
    )
