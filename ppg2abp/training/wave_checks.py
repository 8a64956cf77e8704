"""How a model's wave, and what is read from it, fare against the line of held-out people."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.data.dataset import Dataset
from ppg2abp.data.partition import Fold
from ppg2abp.dsp.arterial import has_uneven_beats
from ppg2abp.dsp.breathing import RESPIRATORY_RATE, breathing_spans, line_rates, ppg_rates
from ppg2abp.dsp.rows import evenly_spaced
from ppg2abp.dsp.windows import Windows
from ppg2abp.evaluation.metrics import detail_figures
from ppg2abp.evaluation.wave_baselines import AverageBeats, fit_average_beat, labelled_windows
from ppg2abp.evaluation.waveform import Line, detail_columns, detail_terms, index_terms
from ppg2abp.files import plain
from ppg2abp.inference.indices import BLOCK
from ppg2abp.inference.provenance import hashes_by_subject
from ppg2abp.models.estimator import Estimator

# The most that are checked, shared evenly between the folds and the data sets.
CHECKED_WINDOWS = 3000
CHECKED_SPANS = 1500
#: The terms of one output, with a row for each window or span under its subject's name.
OutputTerms = tuple[str, pd.DataFrame]


def _held_out_parts(
    held_out: Sequence[tuple[Fold, Estimator]], met: Collection[str]
) -> Iterator[tuple[Estimator, Dataset, Dataset]]:
    """Yield each fold's model with each data set's training records and its unmet people.

    A data set has baselines of its own, since constants for all sets would be too easy to beat.
    """
    for fold, estimator in held_out:
        test = fold.test.having("usable")
        trained = set(met).union(*hashes_by_subject(fold.train).values())
        unmet = [who for who, own in hashes_by_subject(test).items() if trained.isdisjoint(own)]
        test = test.where(test.records["subject"].isin(unmet))
        for source in test.records["source"].unique():
            train = fold.train.where(fold.train.records["source"] == source).having("usable")
            if train:
                yield estimator, train, test.where(test.records["source"] == source)


def _wave_terms(
    estimator: Estimator, baseline: AverageBeats, windows: Windows
) -> Iterator[OutputTerms]:
    """Score a model's uncalibrated waves for their shape, their beats and their indices."""
    for first in range(0, len(windows), BLOCK):
        block = windows.take(np.arange(first, min(first + BLOCK, len(windows))))
        waves = estimator.predict(block.blind()).abp
        assert waves is not None and block.abp is not None
        line, drawn = Line(block.abp[:], block.fs_hz), baseline(block, slice(None))
        uneven = has_uneven_beats(block.table)
        table = pd.DataFrame(detail_columns(line, block.ppg[:], {"model": waves}, drawn, uneven))
        for output, terms in detail_terms(table, "model").items():
            yield output, pd.DataFrame(terms, block.table["subject"].to_numpy(object))


def _spread_spans(windows: Windows, most: int) -> np.ndarray:
    """Choose at most so many spans for a respiratory rate, from all over the windows."""
    spans = breathing_spans(windows.table, windows.window_s)
    return spans[evenly_spaced(len(spans), most)]


def _rates(measure: Callable[..., np.ndarray], windows: Windows, spans: np.ndarray) -> np.ndarray:
    """Measure the spans' respiratory rates about a BLOCK of windows at a time, to save memory."""
    blocks = np.array_split(spans, 1 + spans.size // BLOCK)
    return np.concatenate([measure(windows, block) for block in blocks])


def _breathing_terms(train: Windows, test: Windows, most: int) -> OutputTerms:
    """Score the PPG's respiratory rate against the line's own swing, where both are clear."""
    typical = pd.Series(_rates(line_rates, train, _spread_spans(train, most))).dropna().median()
    spans = _spread_spans(test, most)
    estimated, true = _rates(ppg_rates, test, spans), _rates(line_rates, test, spans)
    terms = index_terms(estimated, true, np.array(typical))
    subjects = test.table["subject"].to_numpy(object)[spans[:, 0]]
    return RESPIRATORY_RATE, pd.DataFrame(terms, subjects)


def _figures(terms: pd.DataFrame) -> dict[str, Any] | None:
    """Turn an output's terms into its error and verdict beside the baseline's."""
    sums = terms.groupby(level=0).sum()
    return detail_figures({term: sums[term].to_numpy()[None] for term in sums})


def _output_figures(by_source: Mapping[str, list[pd.DataFrame]]) -> dict[str, Any] | None:
    """Return an output's figures over all the data sets, and name those that it `lost_on`.

    A gain over all of them can hide a loss on one.
    """
    tables = {source: pd.concat(parts) for source, parts in by_source.items()}
    if not (figures := _figures(pd.concat(tables.values()))):
        return None
    skills = {source: (_figures(terms) or {}).get("skill") for source, terms in tables.items()}
    return figures | {"lost_on": [name for name, skill in skills.items() if skill and skill > 1]}


def check_waves(
    held_out: Sequence[tuple[Fold, Estimator]], met: Collection[str]
) -> dict[str, Any] | None:
    """Return a checkpoint's `wave_checks`, or None if no held-out person has an arterial line.

    `held_out` has each fold with the model that left its test out, and `met` the hashes of the
    people whom the weights had seen before. The figures are those of metrics.json.
    """
    parts, checked = list(_held_out_parts(held_out, met)), []
    by_output: dict[str, dict[str, list[pd.DataFrame]]] = defaultdict(lambda: defaultdict(list))
    for estimator, train, test in parts:
        if not (beat := fit_average_beat(train)):
            continue
        windows = labelled_windows(test)
        sample = windows.take(evenly_spaced(len(windows), CHECKED_WINDOWS // len(parts)))
        breathing = _breathing_terms(labelled_windows(train), windows, CHECKED_SPANS // len(parts))
        for output, terms in (*_wave_terms(estimator, AverageBeats([beat]), sample), breathing):
            by_output[output][test.records["source"].iloc[0]].append(terms.astype(float))
        checked.append(test.records)
    outputs = {output: _output_figures(by_source) for output, by_source in by_output.items()}
    if not outputs.get("shape"):
        return None
    records = pd.concat(checked)
    data = held_out[0][0].test
    return plain(
        {
            "data": ", ".join(records["source"].unique()) if len(data.stores) > 1 else data.name,
            "simulated": bool(records["subject"].str.startswith("simulated-").any()),
            "all_bedside": bool((records["population"] == "bedside").all()),
            "outputs": outputs,
        }
    )
