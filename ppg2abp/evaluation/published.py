"""A paper's published figures beside those measured here."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from ppg2abp.errors import UserError

WAVEFORM = "ppg_waveform"
HIGHER_IS_BETTER = ("r", "r2", "r_within")
COLUMNS = ["validation", "target", "model", "metric", "published"]


def _flatten(node: Any, depth: int) -> Iterator[tuple[Any, ...]]:
    if not depth and isinstance(node, int | float):
        yield (node,)
    elif depth and isinstance(node, Mapping):
        yield from (
            (key, *rest) for key, item in node.items() for rest in _flatten(item, depth - 1)
        )
    else:
        raise UserError(
            f"paper.published cannot be read at {node!r}. Nest it by validation, target and model, "
            "as in {blocked: {sbp: {ridge: {mae: 6.1}}}}."
        )


def read_published(paper: Any) -> pd.DataFrame:
    """The config's `paper.published`, a row a figure."""
    if not isinstance(paper, Mapping) or set(paper) != {"source", "published"}:
        raise UserError("paper needs source and published. See experiment=sech_paper.")
    return pd.DataFrame(_flatten(paper["published"], len(COLUMNS) - 1), columns=COLUMNS)


def beside(
    published: pd.DataFrame, schemes: Mapping[str, Any], waveform: Mapping[str, Any]
) -> dict[str, Any]:
    """The published figures that this run also measured, and whether their order holds."""

    def measured(validation: str, target: str, model: str, metric: str) -> float | None:
        if validation == WAVEFORM:
            return waveform.get(model, {}).get(metric)
        models = schemes.get(validation, {}).get("models", {})
        return (models.get(model, {}).get(target) or {}).get(metric)

    keys = published[COLUMNS[:4]].to_numpy()
    table = published.assign(
        measured=[measured(*key) for key in keys],
        trivial=[measured(validation, target, "mean", m) for validation, target, _, m in keys],
    ).dropna(subset="measured")
    rankings = []
    for key, group in table.groupby(["validation", "target", "metric"], sort=False):
        if len(group) > 1:
            best_first = {
                column: group.sort_values(column, ascending=key[2] not in HIGHER_IS_BETTER)["model"]
                for column in ("published", "measured")
            }
            orders = {column: models.tolist() for column, models in best_first.items()}
            about = dict(zip(("validation", "target", "metric"), key, strict=True))
            rankings.append(about | orders | {"holds": orders["published"] == orders["measured"]})
    return {"figures": table.to_dict("records"), "rankings": rankings}
