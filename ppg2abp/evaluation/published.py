"""A paper's published figures beside those measured here."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from ppg2abp.errors import UserError

WAVEFORM = "ppg_waveform"  # in place of a validation scheme: the errors of fitted PPG beats
HIGHER_IS_BETTER = ("r", "r2", "r_within")
KEYS = ["validation", "target", "model", "metric"]


def _leaves(node: Any, depth: int) -> Iterator[tuple[Any, ...]]:
    """Yield (key, ..., number) for each number in mappings that are nested exactly `depth` deep."""
    if depth == 0 and isinstance(node, int | float):
        yield (node,)
    elif depth > 0 and isinstance(node, Mapping):
        for key, child in node.items():
            for leaf in _leaves(child, depth - 1):
                yield (key, *leaf)
    else:
        raise UserError(
            f"paper.published cannot be read at {node!r}. Nest it by validation, target and model, "
            "as in {blocked: {sbp: {ridge: {mae: 6.1}}}}."
        )


def read_published(paper: Any) -> pd.DataFrame:
    """Read the config's `paper.published` into a table with a row for each figure."""
    if not isinstance(paper, Mapping) or set(paper) != {"source", "published"}:
        raise UserError("paper needs source and published. See experiment=sech_paper.")
    return pd.DataFrame(_leaves(paper["published"], len(KEYS)), columns=[*KEYS, "published"])


def _rankings(figures: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """Rank the models by a paper's figures and by those measured here, and say if the two agree."""
    groups = figures.groupby(["validation", "target", "metric"], sort=False)
    for (validation, target, metric), group in groups:
        if len(group) < 2:
            continue
        lowest_first = metric not in HIGHER_IS_BETTER
        published = group.sort_values("published", ascending=lowest_first)["model"].tolist()
        measured = group.sort_values("measured", ascending=lowest_first)["model"].tolist()
        yield {
            "validation": validation,
            "target": target,
            "metric": metric,
            "published": published,
            "measured": measured,
            "holds": published == measured,
        }


def beside(
    published: pd.DataFrame, schemes: Mapping[str, Any], waveform: Mapping[str, Any]
) -> dict[str, Any]:
    """Set each of a paper's figures beside this run's, and beside that of guessing the mean.

    `schemes` has the run's metrics by validation scheme, and `waveform` the errors of its fitted
    beats. Figures that the run did not measure are left out. `rankings` says whether the models
    come in the paper's order.
    """

    def measured(validation: str, target: str, model: str, metric: str) -> float | None:
        """Look up our own figure for one that the paper gives, or None if this run has none."""
        if validation == WAVEFORM:
            return waveform.get(model, {}).get(metric)
        models = schemes.get(validation, {}).get("models", {})
        return (models.get(model, {}).get(target) or {}).get(metric)

    rows = published[KEYS].to_dict("records")
    figures = published.assign(
        measured=[measured(**row) for row in rows],
        trivial=[measured(**row | {"model": "mean"}) for row in rows],
    ).dropna(subset="measured")
    return {"figures": figures.to_dict("records"), "rankings": list(_rankings(figures))}
