"""What the columns of a table are, from their names."""

import re
from collections import defaultdict

from ppg2abp.tables.cells import words
from ppg2abp.tables.table import Table
from ppg2abp.tables.time_column import TIME

PPG = ("ppg", "pleth", "bvp", "photoplethysmogram", "plethysmogram", "blood volume pulse")
# A Finapres gives the finger's pressure as fiAP, and the arm's, worked out from it, as reBAP.
ABP = ("abp", "art", "arterial pressure", "arterial blood pressure", "ibp", "rebap", "fiap")
SBP = (
    *("sbp", "systolic", "sys", "syst", "systole", "systolisch", "systolique", "sistólica"),
    *("sistolica", "systolisk", "systolinen", "bovendruk", "skurczowe", "sistolik", "bps", "pas"),
    *("систолическое", "収縮期血圧", "最高血圧", "收缩压", "收縮壓", "高压", "수축기"),
)
DBP = (
    *("dbp", "diastolic", "dia", "diast", "diastole", "diastolisch", "diastolique", "diastólica"),
    *("diastolica", "diastolisk", "diastolinen", "onderdruk", "rozkurczowe", "diyastolik", "bpd"),
    *("pad", "диастолическое", "拡張期血圧", "最低血圧", "舒张压", "舒張壓", "低压", "이완기"),
)
COLOURS = {"r": "R", "red": "R", "g": "G", "green": "G", "b": "B", "blue": "B", "ir": "IR"}
HINTS = (*TIME, *PPG, *ABP, *SBP, *DBP, *COLOURS)
_AROUND_A_COLOUR = frozenset(
    {"mean", "avg", "average", "channel", "value", "raw", "ppg", "pleth", "led", "pg", "pi", "pr"}
)
_ABOUT_A_PPG = frozenset({"time", "timestamp", "quality", "fs", "rate"})
_BARE_AXIS = re.compile(r"(?:a ?)?([xyz])(?: (?:m?g|axis))?")
_AXIS_IN_NAME = re.compile(r"(?:\b|(?<=acc)|(?<=accel)|(?<=ter)|(?<=tion))([xyz])(?:\b|(?=acc))")


def without_unit(column: str) -> str:
    """Return a column's name up to its first bracket: `Pleth` for `Pleth (mV)`."""
    return re.sub(r"\s*[(\[].*", "", column) or column


def mentions(table: Table, names: tuple[str, ...]) -> list[str]:
    """Return the columns with one of `names` as a word, as `Beat Sys [mmHg]` has `sys`."""
    return [column for column in table.columns if set(names) & set(words(column))]


def colour_columns(table: Table) -> dict[str, str]:
    """Return the columns such as `R`, `mean_red` or `ppg_green`, by their colour."""
    found: dict[str, str] = {}
    for column in table.columns:
        rest = [word for word in words(without_unit(column)) if word not in _AROUND_A_COLOUR]
        if len(rest) == 1 and rest[0] in COLOURS:
            found.setdefault(COLOURS[rest[0]], column)
    # A lone `b` or `g` among `a` and `c` is no colour.
    only_letters = all(len(column) == 1 for column in found.values())
    return {} if only_letters and len(found) < 3 and table.find_all("a") else found


def ppg_columns(table: Table) -> list[str]:
    """Return the columns named just as a PPG; else the colours; else those that mention a PPG."""
    mentioning = [
        column
        for column in table.columns
        if any(word.rstrip("0123456789") in PPG for word in words(column))
        and not _ABOUT_A_PPG & set(words(column))
    ]
    return table.find_all(*PPG) or list(colour_columns(table).values()) or mentioning


def acc_axes(table: Table) -> list[list[str]]:
    """Return the columns x, y and z of each accelerometer.

    Columns belong together if their names differ only in the axis, as `acc_x` and `acc_y` do.
    A bare `x`, `y` and `z` come last, since they may be another sensor's.
    """
    axes_by_sensor: dict[str, dict[str, str]] = defaultdict(dict)
    for column in table.columns:
        name = " ".join(words(without_unit(column)))
        if axis := _BARE_AXIS.fullmatch(name) or ("acc" in name and _AXIS_IN_NAME.search(name)):
            sensor = name[: axis.start(1)] + name[axis.end(1) :]
            axes_by_sensor[sensor].setdefault(axis[1], column)
    complete = [sensor for sensor, axes in axes_by_sensor.items() if len(axes) == 3]
    complete.sort(key=lambda sensor: sensor == "")
    return [[axes_by_sensor[sensor][axis] for axis in "xyz"] for sensor in complete]
