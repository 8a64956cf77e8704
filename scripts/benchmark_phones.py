"""Print what the gate makes of phone clips, cross-validated over all the people of `phone-cuff`.

    python scripts/benchmark_phones.py DATA [--markdown FILE]

The shipped networks have seen all these people. So the networks are fitted again for each fold, as
scripts/fit_gate.py fits them but without the examples that were made with that fold's clips, and
judge that fold. This takes about half an hour on one core. Exits with 1 if a target is missed.
"""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from benchmark_gates import GATES, NAMES, PREPROCESS, gated
from fit_gate import SEED, draw_sets, fit_networks
from gate_recordings import phone_clips, read_material
from result_tables import Tables, run

from ppg2abp import read
from ppg2abp.dsp.learnt.networks import Networks
from ppg2abp.dsp.preprocess import gate_windows
from ppg2abp.dsp.quality.gate import Gate
from ppg2abp.reports.page import number


def judged(clips: pd.DataFrame, networks: Networks) -> Iterator[pd.DataFrame]:
    """Yield each clip's window under every gate; the default one uses these networks."""
    gate = Gate(GATES["default"], by_camera=True)
    gate.networks = networks
    for clip in clips.itertuples():
        recording = read(clip.path)
        default = gate_windows(recording, PREPROCESS, gate).table
        table = gated(recording, neurokit=True, default=default)
        yield table.assign(good=clip.Quality == 1, error_bpm=(table.hr_bpm - clip.HR).abs())


def rows(table: pd.DataFrame) -> Iterator[tuple[list, bool]]:
    """Yield the rows of the table, and whether the default gate meets each one's target."""
    good, bad = table[table.good], table[~table.good]
    answered = good[good.hr_bpm.notna()]
    for name, clips, counted, least, most in (
        ("good clips with a rate within 5 bpm", good, good.error_bpm <= 5, 48, 100),
        ("their rates over 10 bpm off", answered, answered.error_bpm > 10, 0, 5),
        ("bad clips accepted", bad, bad.accepted, 0, 10),
    ):
        percent = 100 * counted.groupby(clips.gate.to_numpy()).mean().reindex(NAMES)
        cells = [name, (clips.gate == "default").sum(), *map(number, percent)]
        yield cells, least <= percent["default"] <= most


def benchmark(data: Path, tables: Tables) -> None:
    sets, parts = draw_sets(read_material(data), SEED), []
    for fold, (_, clips) in enumerate(phone_clips(data / "phone-cuff").groupby("fold")):
        networks = Networks(fit_networks([each for each in sets if each.fold != fold], SEED))
        parts += judged(clips, networks)
    tables.add(["phone-cuff, cross-validated, %", "clips", *NAMES], rows(pd.concat(parts)))


if __name__ == "__main__":
    run(benchmark, __doc__)
