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


def _values(line: str) -> dict[str, str]:
    """A line's values by name; nothing if it holds digits that have none."""
    line, found = line.strip(), {}
    if len(line) > _LONGEST_LINE:
        return {}
    if arrival := _ARRIVAL.match(line):
        line, found = line[arrival.end() :], {"arrival time": arrival[1]}
    if printed := _PRINTED.fullmatch(line):
        line = printed[printed.lastindex or 0]
    if (arrival or printed) and _NUMBERS.fullmatch(line):
        return found | {f"value {i}": v for i, v in enumerate(re.findall(_NUMBER, line), 1)}
    if _LETTERED.fullmatch(line):
        return found | dict(_LETTERS.findall(line))
    if leading := _LEADING.match(line):
        line, found = line[leading.end() :], found | {"first value": leading[1]}
    pairs = {name.strip(): value for name, value in _PAIR.findall(line)}
    return found | pairs if pairs and not re.search(r"\d", _PAIR.sub("", line)) else {}


def log_names(lines: list[str]) -> list[str]:
    """The names in a log that starts with `lines`, the commonest first; none for other text."""
    sample = [_values(line) for line in lines[-_SAMPLE_LINES:] if line.strip()]
    counts = Counter(name for values in sample for name in values)
    is_log = sum(map(bool, sample)) > 0.7 * len(sample) and max(counts.values(), default=0) > 5
    return [name for name, _ in counts.most_common()] if is_log else []


def log_rows(lines: Iterator[str], names: list[str], numbers: list[int]) -> Iterator[list[str]]:
    """Lines make one row until a name comes again. Each row's line is added to `numbers`."""
    row: dict[str, str] = {}
    for number, line in enumerate(lines, 1):
        values = {name: value for name, value in _values(line).items() if name in names}
        if row.keys() & values.keys():
            yield [row.get(name, "") for name in names]
            row = {}
        if values and not row:
            numbers.append(number)
        row |= values
    if row:
        yield [row.get(name, "") for name in names]
