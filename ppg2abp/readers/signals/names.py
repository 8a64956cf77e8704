"""What a signal is, from the label that a monitor, an amplifier or a sleep recorder gives it."""

import re
from collections.abc import Iterable, Sequence

from ppg2abp.readers.signals import columns
from ppg2abp.recording import COLOURS
from ppg2abp.tables.cells import keys, words

_PPG = {*columns.PPG, "plet", "plethy", "plethysmograph", "plethysmography", "photopleth"}
_PULSE = {"pulse", "puls", "pulsewave", "pulswelle", "ppu", "cardiac"}
_ABP = {*columns.ABP, "bp", "arterial", "rebap", "fiap"}
_ECG = {"ecg", "ekg", "electrocardiogram"}
_LEADS = re.compile(r"(ml|lead)?(i{1,3})|av[rlf]|v\d?|mcl\d?")
# A label with one of these is a figure worked out from a waveform, often stored at its rate.
_DERIVED = {"hr", "pr", "rate", "bpm", "rr", "interval", "amp", "amplitude", "quality", "status"}
_DERIVED |= {"sbp", "dbp", "mbp", "map", "mean", "sys", "systolic", "dia", "diastolic", "cuff"}
_DERIVED |= {"fs", "time", "peak", "peaks", "onsets", "trigger"}
_RATE_UNITS = {"bpm", "/min", "1/min", "%"}


def _own(label: str) -> str:
    """Without the device, which VitalDB puts first, as in SNUADC/ART."""
    return label.rpartition("/")[2]


def _stems(label: str) -> set[str]:
    """A label's words without numbers: BIOPAC's PPG100C is a PPG. Nothing for a derived figure."""
    stems = {re.sub(r"\d.*", "", word) for word in words(_own(label))}
    return set() if stems & _DERIVED else stems


def ppg_rank(label: str, unit: str = "") -> int | None:
    """0 for a plain name, more for a looser one; None for another signal."""
    stems = set() if unit.strip().lower() in _RATE_UNITS else _stems(label)
    if stems & _PPG:
        return int(len(stems) > 1)
    if stems & _PULSE and not stems & {*_ECG, "pressure", "output"}:
        return 2
    return 3 if len(stems) == 1 and stems <= set(COLOURS) else None


def is_abp(label: str) -> bool:
    stems = _stems(label)
    return bool(stems & _ABP) or {"blood", "pressure"} <= stems


def acc_axis(label: str) -> str | None:
    found = re.search(r"acc(?:el|eleration|elerometer)?([xyz])$", keys(_own(label))[1])
    return found[1] if found else None


def _ecg_rank(label: str) -> int | None:
    """Lead II comes first, then an ECG with no lead named, then the other leads."""
    name = keys(_own(label))[1]
    if re.fullmatch(r"(ecg|ekg)?(lead|ml)?ii|(ecg|ekg)?lead2", name):
        return 0
    if _stems(label) & _ECG:
        return 1 if name in _ECG else 2
    return 2 if _LEADS.fullmatch(name) and label not in ("i", "v") else None  # a counter, a value


def find(labels: Sequence[str], name: str) -> int | None:
    """The signal of this name, in any letter case, with or without its device and its unit."""
    for spell in (str, lambda text: keys(text)[0], lambda text: keys(_own(text))[1]):
        if spell(name) in (spelt := [spell(label) for label in labels]):
            return spelt.index(spell(name))
    return None


def further(labels: Sequence[str], wanted: Iterable[str]) -> dict[str, int]:
    """The position of each wanted channel that is there. `ecg` is the best lead."""
    leads = [(rank, i) for i, label in enumerate(labels) if (rank := _ecg_rank(label)) is not None]
    ecg = min(leads)[1] if leads else None
    found = {name: ecg if name == "ecg" else find(labels, name) for name in wanted}
    return {name: index for name, index in found.items() if index is not None}
