"""What a WFDB header says: which channels are the PPG and the ABP, and what recorded them."""

import re
from typing import Any

from ppg2abp.readers.signals import names
from ppg2abp.tables.units import MMHG_PER_UNIT

_PPG_NAME = re.compile(r"(pleth|ppg|bvp)([ _-]?\w{1,5})?")
_ABP_NAME = re.compile(r"(abp|art|bp)[ _-]?\d?")
_CATHETER_NAME = re.compile(r"(abp|art|aobp|pap|cvp|icp|uap|lap|rap)[ _-]?\d?")
_MIMIC_SEGMENT = re.compile(r"(3\d{6}|8\d{7})_(\d{4}|layout)")


def _plain_name(name: str | None) -> str:
    """Return a channel's name in lower case, without BIDMC's comma or VitalDB's `SNUADC/`."""
    return (name or "").strip(" ,").rpartition("/")[2].lower()


def ppg_channel(header: Any, column: str | int | None) -> int | None:
    """Return the position of the user's `column`, or else of the most plainly named PPG."""
    labels = [_plain_name(name) for name in header.sig_name or []]
    if column is None:
        found = [index for index, label in enumerate(labels) if _PPG_NAME.fullmatch(label)]
        return min(found, key=lambda index: len(labels[index]), default=None)
    if _plain_name(str(column)) in labels:
        return labels.index(_plain_name(str(column)))
    return int(column) if str(column).isdecimal() and int(column) < len(labels) else None


def abp_channels(header: Any) -> dict[int, float]:
    """Return the position of each arterial pressure, with the mmHg in one of its units."""
    return {
        index: MMHG_PER_UNIT[header.units[index].lower()]
        for index, name in enumerate(header.sig_name or [])
        if _ABP_NAME.fullmatch(_plain_name(name)) and header.units[index].lower() in MMHG_PER_UNIT
    }


def described_channels(header: Any) -> list[str]:
    """Return each channel as `PLETH (NU)`, to tell the user what a record has."""
    pairs = zip(header.sig_name or [], header.units or [], strict=True)
    return [f"{(name or 'unnamed').strip(' ,')} ({unit})" for name, unit in pairs]


def is_from_monitor(header: Any) -> bool:
    """Tell whether a header shows a patient monitor, since wearables are published as WFDB too.

    The signs are a pressure from a catheter, a monitor's PLETH beside its RESP or a named ECG
    lead, or the name of one of MIMIC's segments.
    """
    labels = [_plain_name(name) for name in header.sig_name or []]
    has_catheter = any(map(_CATHETER_NAME.fullmatch, labels))
    has_vitals = "resp" in labels or any(names.is_ecg_lead(label.upper()) for label in labels)
    is_mimic = bool(_MIMIC_SEGMENT.fullmatch(header.record_name))
    return has_catheter or ("pleth" in labels and has_vitals) or is_mimic
