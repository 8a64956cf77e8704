"""Another program's predictions, as a model that looks them up."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.data.dataset import Dataset
from ppg2abp.dsp.reference import mean_pressure
from ppg2abp.dsp.windows import Windows
from ppg2abp.errors import UserError
from ppg2abp.models.cuff import Cuff
from ppg2abp.models.estimator import Estimate, Estimator
from ppg2abp.tables.text import read_table

NEEDED = ("record", "start_s", "sbp", "dbp")
TOLERANCE_S = 0.06  # a time may have been rounded to a tenth of a second
PLAUSIBLE_MMHG = (10, 400)


def _read(path: Path) -> pd.DataFrame:
    if path.suffix.lower() == ".parquet" and path.is_file():
        try:
            return pd.read_parquet(path)
        except (ValueError, OSError) as error:
            raise UserError(f"{path}: is damaged ({error}). Write it again.") from error
    table = read_table(path, header_hint=NEEDED)
    found = {name: own for name in (*NEEDED, "map") if (own := table.find(name)) is not None}
    return pd.DataFrame(
        {n: table.text(own) if n == "record" else table.numbers(own) for n, own in found.items()}
    )


class Predictions(Estimator):
    """Rows of record, start_s, sbp, dbp and perhaps map. A window with no row gets NaN."""

    def __init__(self, given: pd.DataFrame | Path, data: Dataset) -> None:
        name = "predictions" if isinstance(given, pd.DataFrame) else str(given)
        table = given if isinstance(given, pd.DataFrame) else _read(given)
        if missing := [column for column in NEEDED if column not in table]:
            raise UserError(f"{name}: has no '{missing[0]}' column. It needs {', '.join(NEEDED)}.")
        try:
            numbers = table.reindex(columns=[*NEEDED[1:], "map"]).astype(float)
        except (TypeError, ValueError) as error:
            raise UserError(f"{name}: holds text where numbers belong ({error}).") from error
        numbers["map"] = numbers["map"].fillna(mean_pressure(numbers["sbp"], numbers["dbp"]))
        known, records = set(data.records["record"]), table["record"].astype(str)
        # windows.csv puts an apostrophe before a name that a spreadsheet would take for a formula.
        records = records.where(records.isin(known), records.str.removeprefix("'"))
        rows = numbers.assign(record=records).dropna(subset=list(NEEDED))
        if len(strangers := rows["record"][~rows["record"].isin(known)]):
            raise UserError(
                f"{name}: the record '{strangers.iloc[0]}' is not in {data.name}, whose first is "
                f"'{data.records['record'].iloc[0]}'. Use the names that `prepare` exports."
            )
        if len(twice := rows[rows.duplicated(["record", "start_s"])]):
            record, start_s = twice[["record", "start_s"]].iloc[0]
            raise UserError(f"{name}: has two rows for {record} at {start_s:g} s. Keep one.")
        pressures = rows[["sbp", "dbp", "map"]].to_numpy()
        low, high = PLAUSIBLE_MMHG
        if not len(rows) or np.isinf(pressures).any() or not low < np.median(pressures) < high:
            raise UserError(f"{name}: holds no pressures, or not all finite. Give them in mmHg.")
        self.name, self.rows = name, rows.sort_values("start_s")

    def predict(self, windows: Windows, cuff: Cuff | None = None) -> Estimate:
        wanted = windows.table[["record", "start_s"]].astype({"record": str}).sort_values("start_s")
        own = self.rows[self.rows["record"].isin(wanted["record"].unique())]
        found = pd.merge_asof(
            wanted, own, on="start_s", by="record", tolerance=TOLERANCE_S, direction="nearest"
        )
        return Estimate(
            *found.set_axis(wanted.index).sort_index()[["sbp", "dbp", "map"]].to_numpy().T
        )

    def state_dict(self) -> dict[str, Any]:
        raise TypeError("predictions cannot be saved as a model")

    def load_state_dict(self, state: dict[str, Any]) -> None:
        raise TypeError("predictions cannot be loaded as a model")
