"""Serial logs, whose lines name their values: `IR=51234, BPM=72`, `S520` or `12:00:01.2 -> 520`."""

import re
from collections import Counter
from collections.abc import Iterator

_NUMBER = r"[-+]?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?"
_PAIR = re.compile(rf"""([^\W\d_][\w ]*?(?:\(\w+\))?)["']?\s*[=:\[]\s*({_NUMBER})(?![\d:-])""")
_LETTERED = re.compile(rf"(?:[A-Za-z]{{1,2}}{_NUMBER}[,; \t]*)+")
_LETTERS = re.compile(r"([A-Za-z]{1,2})([-+]?\d+(?:\.\d+)?)")
# The time that a serial monitor puts before each line, or that a sketch prints first.
_ARRIVAL = re.compile(r"\[?((?:[\d-]{10}[ T])?\d\d?:\d\d:\d\d(?:\.\d+)?)(?:\]|\s*->)\s*")
_LEADING = re.compile(rf"({_NUMBER}|(?:[\d-]{{10}}[ T])?[\d:.]{{8,}})[,; \t]+(?=[^\W\d_])")
_PRINTED = re.compile(r"b'(.*?)(?:\\[rn])*'|\[([-\d., ]*)\]|\(([-\d., ]*)\)")  # by a Python script
_NUMBERS = re.compile(rf"(?:{_NUMBER}(?:[,; \t]+|$))+")
_SAMPLE_LINES = 100
_LONGEST_LINE = 500


def _named_values(text: str) -> dict[str, str] | None:
    """Return the values in `S520 B72` or `IR=51234, BPM=72` by name; None if a number has none.

    Only a number or a time at the very start may lack a name, and becomes `first value`.
    """
    if _LETTERED.fullmatch(text):
        return dict(_LETTERS.findall(text))
    first = {}
    if leading := _LEADING.match(text):
        text, first = text[leading.end() :], {"first value": leading[1]}
    pairs = {name.strip(): value for name, value in _PAIR.findall(text)}
    has_stray_digits = re.search(r"\d", _PAIR.sub("", text))
    return first | pairs if pairs and not has_stray_digits else None


def _line_values(line: str) -> dict[str, str]:
    """Return the values on one line of a serial log, by name; nothing for a line of another kind.

    Bare numbers count only after a monitor's time or inside Python's brackets, and are numbered.
    """
    line = line.strip()
    if len(line) > _LONGEST_LINE:
        return {}
    stamp = {}
    if arrival := _ARRIVAL.match(line):
        line, stamp = line[arrival.end() :], {"arrival time": arrival[1]}
    if printed := _PRINTED.fullmatch(line):
        line = next(inside for inside in printed.groups() if inside is not None)
    if (arrival or printed) and _NUMBERS.fullmatch(line):
        return stamp | {f"value {i}": v for i, v in enumerate(re.findall(_NUMBER, line), 1)}
    values = _named_values(line)
    return stamp | values if values else {}


def log_names(lines: list[str]) -> list[str]:
    """Return the names of the values in a log that starts with `lines`, the commonest first.

    Text is no log, and gives no names, unless most lines have values and some name keeps coming.
    """
    sample = [_line_values(line) for line in lines[-_SAMPLE_LINES:] if line.strip()]
    counts = Counter(name for values in sample for name in values)
    most_have_values = len([values for values in sample if values]) > 0.7 * len(sample)
    if most_have_values and max(counts.values()) > 5:
        return [name for name, _ in counts.most_common()]
    return []


def log_rows(lines: Iterator[str], names: list[str], numbers: list[int]) -> Iterator[list[str]]:
    """Yield a log as rows with a cell for each of `names`, and add each row's line to `numbers`.

    Following lines make up one row until a name comes again.
    """
    row: dict[str, str] = {}
    for number, line in enumerate(lines, 1):
        values = {name: value for name, value in _line_values(line).items() if name in names}
        if any(name in row for name in values):
            yield [row.get(name, "") for name in names]
            row = {}
        if values and not row:
            numbers.append(number)
        row |= values
    if row:
        yield [row.get(name, "") for name in names]
