"""What the columns of a table are, from their names; and tables that are not recordings."""

import re
from collections import defaultdict
from pathlib import Path

from ppg2abp.tables.cells import MISSING, is_value, keys, words
from ppg2abp.tables.table import Table
from ppg2abp.tables.time_column import TIME, time_columns

PPG = ("ppg", "pleth", "bvp", "photoplethysmogram", "plethysmogram", "blood volume pulse")
ABP = ("abp", "art", "arterial pressure", "arterial blood pressure", "ibp")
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
_COUNTERS = frozenset(
    {"index", "idx", "i", "n", "no", "row", "frame", "sample", "samples", "counter", "date", "day"}
)
_OTHER_SIGNALS = frozenset(
    {*ABP, "hr", "bpm", "heart", "ibi", "rr", "rri", "eda", "gsr", "temp", "temperature"}
    | {"ecg", "ekg", "resp", "spo2", "acc", "accel", "x", "y", "z", "pressure", "bp"}
)
_LISTS = frozenset(
    {"subject", "subjectid", "record", "recording", "id", "label", "split", "file", "path"}
    | {"reference", "quality", "start", "epoch", "step"}
)
_SIDE_NAMES = frozenset(
    {"rr", "rri", "ibi", "hr", "acc", "eda", "temp", "ecg", "abp", "tags", "label", "labels"}
    | {"artefact", "artefacts", "artifact", "artifacts", "mask", "annotations", "cuff", "subjects"}
    | {"manifest", "license", "licence", "readme", "info", "notes", "records", "sha256sums"}
    | {"requirements", "ppi", "gyro", "magn"}
)
_AXIS = re.compile(r"(?:\b|(?<=acc)|(?<=accel)|(?<=ter)|(?<=tion))([xyz])(?:\b|(?=acc))")
HINTS = (*TIME, *PPG, *ABP, *SBP, *DBP, *COLOURS)


def colour_columns(table: Table) -> dict[str, str]:
    """Columns such as `R`, `mean_red` or `ppg_green`, by colour."""
    extras = {
        "mean",
        "avg",
        "average",
        "channel",
        "value",
        "raw",
        "ppg",
        "pleth",
        "led",
        "pg",
        "pi",
        "pr",
    }
    found: dict[str, str] = {}
    for column in table.columns:
        rest = [word for word in words(without_unit(column)) if word not in extras]
        if len(rest) == 1 and rest[0] in COLOURS:
            found.setdefault(COLOURS[rest[0]], column)
    # A lone `b` or `g` among `a` and `c` is no colour.
    lettered = all(len(column) == 1 for column in found.values())
    return {} if lettered and len(found) < 3 and table.find("a") else found


def ppg_columns(table: Table) -> list[str]:
    """The columns that are named like a PPG: the one plain name, else colours, else the rest."""
    if plain := table.find(*PPG):
        return [plain]
    loose = [
        column
        for column in table.columns
        if any(word.rstrip("0123456789") in PPG for word in words(column))
        and not {"time", "timestamp", "quality", "fs", "rate"} & set(words(column))
    ]
    return list(colour_columns(table).values()) or loose


def without_unit(column: str) -> str:
    return re.sub(r"\s*[(\[].*", "", column) or column


def acc_axes(table: Table) -> list[list[str]]:
    """The columns x, y and z of each accelerometer, whatever a device puts around their names."""
    groups: dict[str, dict[str, str]] = defaultdict(dict)
    for column in table.columns:
        name = " ".join(words(without_unit(column)))
        bare = re.fullmatch(r"(?:a ?)?([xyz])(?: (?:m?g|axis))?", name)
        if found := bare or ("acc" in name and _AXIS.search(name)):
            rest = name[: found.start(1)] + name[found.end(1) :]
            groups[rest].setdefault(found[1], column)
    whole = [rest for rest in groups if len(groups[rest]) == 3]
    return [[groups[rest][axis] for axis in "xyz"] for rest in sorted(whole, key=lambda r: not r)]


def mentions(table: Table, names: tuple[str, ...]) -> list[str]:
    """The columns with one of `names` as a word, such as `Beat Sys [mmHg]`."""
    return [column for column in table.columns if set(names) & set(words(column))]


def named_as_side_file(path: Path) -> bool:
    parts = [word for word in words(path.stem) if not word.isdecimal()]
    return bool(parts) and parts[-1] in _SIDE_NAMES and not set(parts) & set(PPG[:3])


def other_content(table: Table, path: Path) -> str | None:
    """What a table holds, if that is plainly not a PPG."""
    if table.find("accepted") and table.find("reason"):
        return "results"
    if "EmotiBitTimestamp" in table.columns and table.columns[-1][:2] not in ("PG", "PI", "PR"):
        return f"another sensor of an EmotiBit ({table.columns[-1]})"
    rows = table.layout.body[:20]
    signals = [table.index(column) for column in ppg_columns(table)]
    cells = [cell for row in rows for i in signals for cell in row.cells[i : i + 1]]
    texts = [cell for cell in cells if cell.lower() not in MISSING and not is_value(cell)]
    if signals and 2 * len(texts) <= len(cells):
        return None
    if mentions(table, SBP) and mentions(table, DBP):
        return "blood pressure readings (a reference, or a file for cuff=)"
    given = [cell for row in rows for cell in row.cells if cell.lower() not in MISSING]
    if signals or (given and not any(map(is_value, given))):
        return "text or a list of files"
    times = time_columns(table)
    rest = [c for c in table.columns if c not in times and keys(c)[0] not in _COUNTERS]
    if not table.has_header:
        return (
            f"other data, to judge by its name ({path.stem})" if named_as_side_file(path) else None
        )
    if rest and all(_OTHER_SIGNALS & set(words(column)[:1]) for column in rest) and rest != ["y"]:
        return None if rest == ["x", "y"] else f"other signals ({', '.join(rest[:4])})"
    few = len(table.layout.body) < 250 or not times
    if few and any(keys(column)[1] in _LISTS for column in table.columns):
        return "labels or a list of subjects"
    return f"other data ({', '.join(rest[:4])})" if named_as_side_file(path) else None
