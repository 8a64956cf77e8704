"""Pressure units."""

MMHG_PER_UNIT = {"mmhg": 1.0, "mm_hg": 1.0, "kpa": 7.50062}


def mmhg_per(column: str) -> float:
    """The mmHg in one unit of a column; a name without a unit means mmHg."""
    return MMHG_PER_UNIT["kpa" if "kpa" in column.lower() else "mmhg"]
