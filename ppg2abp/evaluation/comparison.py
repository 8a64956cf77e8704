"""Several models on the same windows and folds, beside the trivial guesses."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.dsp.windows import Windows
from ppg2abp.errors import UserError
from ppg2abp.evaluation.audit import audit
from ppg2abp.evaluation.entrants import Candidate, Frozen, TrainNetwork, fitted, with_hindsight
from ppg2abp.evaluation.metrics import TARGETS, Bootstrap, correlation, summarise
from ppg2abp.evaluation.schemes import Fold, Plan
from ppg2abp.evaluation.scoring import Contender, run_models
from ppg2abp.inference.calibration import choose_method
from ppg2abp.models.estimator import Estimator
from ppg2abp.models.protocol import period_s, scored_rows, take_readings
from ppg2abp.models.regression import Regression
from ppg2abp.models.trivial import TRIVIAL, Guesses

Models = dict[str, Estimator]


@dataclass
class Result:
    """One scheme under one calibration. `table` is indexed by the compared windows' rows."""

    key: str
    metrics: dict[str, Any]
    table: pd.DataFrame

    @property
    def scored(self) -> pd.DataFrame:
        return self.table[self.table["scored"]]


def _contenders(models: Models, period: float | None) -> list[Contender]:
    return [
        (model, {choose_method("auto", model) if period else "none": name})
        for name, model in models.items()
    ]


def _score(
    windows: Windows, fold: Fold, models: Models, period: float | None, by: str
) -> Iterator[pd.DataFrame]:
    """A fold's estimates. The guesses are those of the same subject or source, the hardest."""
    train, test = fold
    group, record = (windows.table[name].cat.codes.to_numpy() for name in (by, "record"))
    known = train[windows.table["ref_sbp"].notna().to_numpy()[train]]
    for each in np.unique(group[test]):
        own, rows = known[group[known] == each], test[group[test] == each]
        basis = windows.take(own if len(own) else known)
        guesses = Guesses.fit(basis, (period,) if period else ())
        # A calibrated estimate needs the record's earlier readings, whichever fold they are in.
        shown = np.flatnonzero(np.isin(record, record[rows])) if period else rows
        table = run_models(windows.take(shown), _contenders(models, period), guesses, period)
        yield table.set_index("row").loc[rows]


def _frozen_columns(frozen: Frozen, period: float | None) -> pd.DataFrame:
    windows, checkpoint = _numbered(frozen.windows), frozen.checkpoint
    contenders = _contenders({frozen.name: checkpoint.estimator}, period)
    table = run_models(windows, contenders, checkpoint.guesses, period).set_index("row")
    own = tuple(f"{frozen.name}_{kind}" for kind in (*TARGETS, "wave_"))
    return table[[name for name in table if name.startswith(own) and name not in windows.table]]


def _numbered(windows: Windows) -> Windows:
    return replace(windows, table=windows.table.assign(row=np.arange(len(windows))))


def _fits(
    plan: Plan, windows: Windows, candidates: Sequence[Candidate], train_network: TrainNetwork
) -> Iterator[tuple[Fold, Models]]:
    scheme, subject = plan.scheme, windows.table["subject"].cat.codes.to_numpy()
    starts = {candidate.name: candidate.start for candidate in candidates}
    person = None
    for number, (train, test) in enumerate(plan):
        if scheme.optimism and subject[test[0]] != person:
            person, whole = subject[test[0]], windows.take(np.union1d(train, test))
            starts = {c.name: with_hindsight(c.start, scheme, whole) for c in candidates}
        part, models = windows.take(train), {}
        labelled = part if scheme.personal else part.labelled()
        for each in candidates:
            if each.is_network:
                models[each.name] = train_network(each, part, f"{scheme.name}-{number + 1}")
            else:
                models[each.name] = fitted(starts[each.name], labelled)
        yield (train, test), models


def _differences(scored: pd.DataFrame, names: Sequence[str]) -> list[dict[str, Any]]:
    """Each model's MAE less each earlier one's, on the same windows."""
    absolute = {
        target: {n: (scored[f"{n}_{target}"] - scored[f"ref_{target}"]).abs() for n in names}
        for target in TARGETS
    }
    absolute["waveform"] = {n: scored[f"{n}_wave_mae"] for n in names if f"{n}_wave_mae" in scored}
    rows = []
    for target, errors in absolute.items():
        for against, model in combinations(errors, 2):
            if len(gap := (errors[model] - errors[against]).dropna()):
                interval = Bootstrap(scored["subject"][gap.index]).interval(gap.to_numpy())
                pair = {"model": model, "against": against, "target": target}
                rows.append(pair | {"difference": float(gap.mean()), "difference_ci": interval})
    return rows


def _coefficients(tables: list[pd.DataFrame]) -> list[dict[str, Any]]:
    """Over the folds: the mean, its spread, and the share of folds that use the feature."""
    values, columns = np.array([table[["sbp", "dbp"]] for table in tables]), {}
    for target, each in zip(("sbp", "dbp"), values.transpose(2, 0, 1), strict=True):
        columns[target], columns[f"{target}_sd"] = each.mean(axis=0), each.std(axis=0)
        columns[f"{target}_used"] = (each != 0).mean(axis=0)
    return tables[0][["feature"]].assign(**columns).to_dict("records")


def _summary(scored: pd.DataFrame, names: list[str], calibrated: bool) -> dict[str, Any]:
    for name in names:
        if not np.isfinite(scored[[f"{name}_{target}" for target in TARGETS]].to_numpy()).all():
            raise UserError(f"{name}: some estimates are not finite. Try a lower training.lr.")
    models = summarise(scored, [*names, *(TRIVIAL if calibrated else TRIVIAL[:1])])
    people = scored.groupby("subject", observed=True).indices.values()
    for name, found in models.items():
        for target in TARGETS:
            own, truth = (scored[f"{each}_{target}"].to_numpy(float) for each in (name, "ref"))
            within = pd.Series([correlation(own[rows], truth[rows]) for rows in people])
            found[target]["r_within"] = float(within.mean())
    return {
        "models": models,
        "subjects": len(people),
        "windows": len(scored),
        "differences": _differences(scored, names),
    }


def _leaks(
    scored: pd.DataFrame, copies: int, candidates: Sequence[Candidate], frozen: Sequence[Frozen]
) -> dict[str, list[str]]:
    copied = [f"{copies} held-out windows are copies of training windows."] if copies else []
    leaks = {candidate.name: copied for candidate in candidates}
    for each in frozen:
        own = each.windows.table.iloc[scored.index]
        found = audit(own, own[:0], each.checkpoint.provenance)
        leaks[each.name] = found["findings"]
        if val := found["checkpoint_val_subjects"]:
            leaks[each.name].append(
                f"{len(val)} scored subject(s) were the checkpoint's val split."
            )
    return {name: findings for name, findings in leaks.items() if findings}


def check_calibration(plan: Plan, windows: Windows, calibration: str) -> None:
    """Refuse before any fit, which may take hours."""
    if period := period_s(calibration):
        scorable = np.zeros(len(windows), bool)
        scorable[scored_rows(windows, take_readings(windows, period))] = True
        if not any(scorable[test].any() for _, test in plan):
            raise UserError(
                f"calibration={calibration} leaves no window to score: every one with a reference "
                "is a reading. Use a longer period, or calibration=none."
            )


def compare(
    plan: Plan,
    windows: Windows,
    candidates: Sequence[Candidate],
    frozen: Sequence[Frozen],
    calibrations: Sequence[str],
    train_network: TrainNetwork,
    progress: Callable[[int, int], None],
) -> Iterator[Result]:
    """A result for each calibration, all from the same fits."""
    scheme, windows = plan.scheme, _numbered(windows)
    digest, copies = windows.table["digest"].to_numpy(), 0
    tables: dict[str, list[pd.DataFrame]] = defaultdict(list)
    coefficients = defaultdict(list)
    names = [each.name for each in candidates] + [each.name for each in frozen]
    for number, (fold, models) in enumerate(_fits(plan, windows, candidates, train_network), 1):
        for calibration in calibrations:
            by = "subject" if scheme.personal else "source"
            found = _score(windows, fold, models, period_s(calibration), by)
            tables[calibration] += [table.assign(fold=number) for table in found]
        for name, model in models.items():
            if isinstance(model, Regression):
                coefficients[name].append(model.coefficients())
        if scheme.cut != "none":
            copies += int(np.isin(digest[fold[1]], digest[fold[0]]).sum())
        progress(number, len(plan))
    for calibration in calibrations:
        period, table = period_s(calibration), pd.concat(tables[calibration]).sort_index()
        for each in frozen:
            table = table.join(_frozen_columns(each, period))
        scored = table[table["scored"]]
        leaks = _leaks(scored, copies, candidates, frozen)
        findings = [f"LEAK in {name}: {text}" for name, texts in leaks.items() for text in texts]
        metrics = {
            "validation": scheme.name,
            "calibration": calibration,
            "folds": len(plan),
            "personal": scheme.personal,
            "optimistic": bool(scheme.optimism),
            **_summary(scored, names, bool(period)),
            "coefficients": {
                each.name: _coefficients(coefficients[each.name])
                for each in candidates
                # A calibrated regression's are those of the change since a reading.
                if each.name in coefficients and (period or not each.start.uses_cuff)
            },
            "audit": {"leak": bool(leaks), "findings": findings, "models": list(leaks)},
            "cautions": [*plan.notes, *findings],
        }
        suffix = f"+{calibration}" if period else ""
        yield Result(scheme.name + suffix, metrics, table)
