"""Memory, and the size of the store cache, as `evaluate` is given more corruptions.

    python scripts/benchmark_corruptions.py [--markdown FILE]

The default checkpoint scores an hour of simulated signal. Each corruption is a little noise, which
the gate accepts, so each has a whole store and its estimates. This needs Linux.
"""

import tempfile
from pathlib import Path

from benchmark_scale import measure
from result_tables import Tables, run

NOISE = "{_target_:ppg2abp.data.corruptions.noise,levels:[0.01]}"
LIMITS = {"private MB": 1.1, "cache, MB": 1.0}


def figures(work: Path, count: int) -> dict[str, float]:
    """Evaluate with this many corruptions, and with a cache of its own."""
    data = ["data.subjects=6", "data.duration_s=600", f"cache_dir={work / 'cache'}", "workers=1"]
    corruptions = [f"+corruptions.noise{number}={NOISE}" for number in range(count)]
    found = measure(
        "evaluate", *data, "corruptions=none", *corruptions, f"output_dir={work / 'run'}"
    )
    stored = (file.stat().st_size for file in (work / "cache").rglob("*") if file.is_file())
    return found | {"cache, MB": round(sum(stored) / 1e6, 2)}


def benchmark(tables: Tables, most: int) -> None:
    with tempfile.TemporaryDirectory() as work:
        one, many = (figures(Path(work, str(count)), count) for count in (1, most))
    rows = []
    for name in one:
        ratio, limit = many[name] / one[name], LIMITS.get(name)
        cells = [name, f"{one[name]:.0f}", f"{many[name]:.0f}", f"{ratio:.2f}"]
        rows.append(([*cells, f"at most {limit}" if limit else ""], not limit or ratio <= limit))
    tables.add(["`evaluate`", "1 corruption", f"{most} corruptions", "Ratio", "Target"], rows)


if __name__ == "__main__":
    run(benchmark, __doc__, on_data=False, most=(20, "corruptions in the larger run"))
