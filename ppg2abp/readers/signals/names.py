"""What a signal is, from the label that a monitor, an amplifier or a sleep recorder gives it."""

import re
from collections.abc import Callable, Iterable, Sequence

from ppg2abp.readers.signals import columns
from ppg2abp.recording import COLOURS
from ppg2abp.tables.cells import keys, words

_PPG = {*columns.PPG, "plet", "plethy", "plethysmograph", "plethysmography", "photopleth"}
_PULSE = {"pulse", "puls", "pulsewave", "pulswelle", "ppu", "cardiac"}
_ABP = {*columns.ABP, "bp", "arterial"}
_ECG = {"ecg", "ekg", "electrocardiogram"}
_LEADS = re.compile(r"(ml|lead)?(i{1,3})|av[rlf]|v\d?|mcl\d?")
_NUMERICS = {"hr", "pr", "rate", "bpm", "rr", "interval", "amp", "amplitude", "quality", "status"}
_NUMERICS |= {"sbp", "dbp", "mbp", "map", "mean", "sys", "systolic", "dia", "diastolic", "cuff"}
_NUMERICS |= {"fs", "time", "peak", "peaks", "onsets", "trigger"}
_RATE_UNITS = {"bpm", "/min", "1/min", "%"}


def _without_device(label: str) -> str:
    """Return a label without the device that VitalDB puts first: ART for SNUADC/ART."""
    return re.sub(r"^[^(\[]*/", "", label)


def _stems(label: str) -> set[str]:
    """Return a label's words up to their first digit, so that BIOPAC's PPG100C gives `ppg`."""
    name = re.sub(r"(?<![A-Za-z])(reBAP|fiAP)", lambda found: found[0].lower(), label)
    return {re.sub(r"\d.*", "", word) for word in words(_without_device(name))}


def is_numeric(label: str) -> bool:
    """Tell whether a label names a figure worked out from a waveform, such as `ART (Sys)`."""
    return bool(_stems(label) & _NUMERICS)


def ppg_rank(label: str, unit: str = "") -> int | None:
    """Return how plainly a label names a PPG, or None for another signal.

    0 is a bare `Pleth`, 1 is `Pleth finger`, 2 is `Pulse`, and 3 is a colour.
    """
    if is_numeric(label) or unit.strip().lower() in _RATE_UNITS:
        return None
    stems = _stems(label)
    if stems & _PPG:
        return 0 if len(stems) == 1 else 1
    if stems & _PULSE and not stems & {*_ECG, "pressure", "output"}:
        return 2
    return 3 if len(stems) == 1 and stems <= set(COLOURS) else None


def is_abp(label: str) -> bool:
    """Tell whether a label names a waveform of arterial pressure, from a line or a finger cuff."""
    stems = _stems(label)
    spelled_out = "pressure" in stems and bool(stems & {"blood", "finger"})
    return not is_numeric(label) and (bool(stems & _ABP) or spelled_out)


def acc_axis(label: str) -> str | None:
    """Return x, y or z for an accelerometer's label such as `Accel X`, and otherwise None."""
    name = keys(_without_device(label))[1]
    found = re.search(r"acc(?:el|eleration|elerometer)?([xyz])$", name)
    return found[1] if found else None


def is_ecg_lead(label: str) -> bool:
    """Tell whether a label is the bare name of an ECG lead, such as `II` or `aVR`."""
    if label in ("i", "v"):  # in lower case, these are a counter and a value
        return False
    return bool(_LEADS.fullmatch(keys(_without_device(label))[1]))


def _ecg_rank(label: str) -> int | None:
    """Return 0 for lead II, 1 for an ECG with no lead named, 2 for another lead, else None."""
    name = keys(_without_device(label))[1]
    if re.fullmatch(r"(ecg|ekg)?(lead|ml)?ii|(ecg|ekg)?lead2", name):
        return 0
    if name in _ECG and not is_numeric(label):
        return 1
    mentions_ecg = bool(_stems(label) & _ECG) and not is_numeric(label)
    return 2 if mentions_ecg or is_ecg_lead(label) else None


def find(labels: Sequence[str], name: str) -> int | None:
    """Return the position of the label that is `name`, trying ever looser spellings."""
    spellings: list[Callable[[str], str]] = [
        lambda label: label,
        lambda label: keys(label)[0],  # without case, punctuation and brackets
        lambda label: keys(_without_device(label))[1],  # and without the device and the unit
    ]
    for spell in spellings:
        spelled = [spell(label) for label in labels]
        if spell(name) in spelled:
            return spelled.index(spell(name))
    return None


def wanted_channels(labels: Sequence[str], wanted: Iterable[str]) -> dict[str, int]:
    """Return the position of each wanted channel that is there. `ecg` means the best lead."""
    ecg_ranks = {
        i: rank for i, label in enumerate(labels) if (rank := _ecg_rank(label)) is not None
    }
    best_lead = min(ecg_ranks, key=ecg_ranks.__getitem__, default=None)
    found = {name: best_lead if name == "ecg" else find(labels, name) for name in wanted}
    return {name: index for name, index in found.items() if index is not None}
