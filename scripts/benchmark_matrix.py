"""Count the trainings of a comparison over data sets, as sets and models are added to it.

    python scripts/benchmark_matrix.py [--markdown FILE]

The sets are simulated and the networks tiny. Trainings are counted where Lightning starts them.
"""

import tempfile
from unittest.mock import patch

from lightning import Trainer
from result_tables import Tables, run

import ppg2abp

SETS, FOLDS = 3, 3
FIRST = {"model": "resnet", "widths": [4, 4]}
SECOND = {"model": "resnet", "name": "wider", "widths": [4, 8]}
BRIEF = {"training.batch_size": 8, "training.steps_per_epoch": 2, "trainer.max_epochs": 1}


def trainings(models: list[dict], sets: int, validation: str, cache: str) -> int:
    """Compare the models over so many data sets, and return how many networks were trained."""
    settings = {"cache_dir": cache, "workers": 1}
    data = {
        f"set{n}": ppg2abp.dataset(
            "simulated", subjects=4, duration_s=40, seed=n, settings=settings
        )
        for n in range(sets)
    }
    with patch.object(Trainer, "fit", autospec=True, side_effect=Trainer.fit) as fit:
        ppg2abp.compare(models, data, settings=BRIEF | {"validation": validation, "part": "all"})
    return fit.call_count


def benchmark(tables: Tables) -> None:
    """Run a matrix, and then larger ones. Each set costs one fit, and its diagonal's folds."""
    each_set, more = 1 + FOLDS, SETS + 1
    steps = [
        (f"a matrix over {SETS} sets", [FIRST], SETS, "cross_dataset", SETS * each_set),
        ("then with another set", [FIRST], more, "cross_dataset", each_set),
        ("then with another model", [SECOND, FIRST], more, "cross_dataset", more * each_set),
        ("then leaving each set out, one model", [FIRST], more, "leave_dataset_out", more),
    ]
    rows = []
    with tempfile.TemporaryDirectory() as cache:
        for label, models, sets, validation, needed in steps:
            counted = trainings(models, sets, validation, cache)
            rows.append(([label, needed, counted], counted == needed))
    tables.add(["Comparison", "Trainings needed", "Trainings run"], rows)


if __name__ == "__main__":
    run(benchmark, __doc__, on_data=False)
