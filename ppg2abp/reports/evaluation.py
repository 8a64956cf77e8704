from pathlib import Path

from ppg2abp.evaluation.evaluate import Evaluation
from ppg2abp.files import write_text


def write_evaluation_report(evaluation: Evaluation, path: Path) -> None:
    write_text(path, evaluation.per_subject.to_html())
