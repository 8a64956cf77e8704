import base64
import re
from dataclasses import replace

import numpy as np
import pytest

from ppg2abp.calibration.schedules import Schedule
from ppg2abp.data.partition import Partition
from ppg2abp.evaluation.scored_models import ScoredModel
from ppg2abp.evaluation.scores import Example
from ppg2abp.evaluation.scoring import Scoring, score
from ppg2abp.inference.checkpoint import load_checkpoint
from ppg2abp.models.trivial import Trivial
from ppg2abp.reports import error_plots
from ppg2abp.reports.evaluation import write_evaluation_report
from ppg2abp.reports.page import embed
from ppg2abp.reports.verdicts import _shape_text


@pytest.fixture(scope="module")
def checkpoint(trained):
    return load_checkpoint(trained)


def evaluate(checkpoint, data, part, calibration=None):
    trial = Partition(data).holdout(part), [ScoredModel.of(checkpoint, variants=True)]
    return score([trial], data, part, Scoring([Schedule.parse(calibration)]))[0]


def report(evaluation, tmp_path):
    write_evaluation_report(evaluation, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count(" src=") == page.count(' src="data:')
    page = re.sub(r'src="[^"]*"', "", page)
    assert not re.search(r"\b(nan|None|validated)\b", page.replace("Cross-validated", ""))
    return page


def test_training_gives_the_val_figures_and_says_simulated_first(trained):
    page = (trained / "report.html").read_text(encoding="utf-8")
    assert page.index("SIMULATED") < page.index("<b>SBP: ") < page.index("Val split")
    assert 'class="note good"' not in page


def test_a_calibrated_report_has_every_part(checkpoint, simulated_set, tmp_path):
    evaluation = evaluate(checkpoint, simulated_set, "all", "first")
    found = {key: evaluation.metrics[key] for key in ("models", "subjects", "windows")}
    evaluation.metrics["cross_validation"] = {"first": {"icu": found}}
    evaluation.metrics["skipped"] = {"<b>r1": "truncated"}
    page = report(evaluation, tmp_path)
    for part in (
        "By time since the cuff",
        "By true change",
        "Cross-validated on icu",
        "&lt;b&gt;r1",
    ):
        assert part in page
    for model in evaluation.metrics["models"].values():
        low, high = model["sbp"]["mae_ci"]
        assert f"{model['sbp']['mae']:.1f} <small>({low:.1f} to {high:.1f})" in page
    assert "meets the thresholds" not in page  # AAMI needs 85 subjects


def test_the_verdict_and_one_figure_lead_and_the_rest_is_folded(
    checkpoint, simulated_set, tmp_path
):
    scores = evaluate(checkpoint, simulated_set, "all", "first")
    scores.notes.clear()
    stored = scores.metrics["models"]["cascade"]
    stored["sbp"] |= {"verdict": "better", "subjects_needed": None}
    stored["dbp"] |= {"verdict": "undecided", "subjects_needed": 40}
    body = report(scores, tmp_path).split("<main>")[1]
    lead = body.split("<details")[0]
    assert 'good"><b>SBP: beats the best baseline.' in lead
    assert "DBP: too few people to tell it from the best baseline; about 40 would" in lead
    assert lead.count("<figure") == 1 and "<table" not in lead
    assert body.count("<h2>") == body.count('<details class="fold" >') > 5


def test_a_leak_withholds_the_verdict(checkpoint, simulated_set, tmp_path):
    leaky = replace(checkpoint, provenance=replace(checkpoint.provenance, leaky=True))
    scores = evaluate(leaky, simulated_set, "all")
    page = report(scores, tmp_path)
    assert page.index('class="note loud">LEAK') < page.index("no verdict, because of the leak")
    assert "beats the best" not in page
    assert scores.metrics["models"]["cascade"]["sbp"]["verdict"] == "leak"


def test_one_window_and_no_waveform(checkpoint, simulated_set, tmp_path):
    flat = Trivial("mean")
    flat.baselines = checkpoint.populations["bedside"].guesses
    data = simulated_set.at(simulated_set.accepted().labelled().table["row"][:1])
    page = report(evaluate(replace(checkpoint, estimator=flat), data, "all"), tmp_path)
    assert "no verdict from fewer than 5 people" in page and "<h2>Waveforms" not in page


@pytest.mark.parametrize("accepted", [True, False])
def test_without_a_reference_there_is_only_coverage(
    checkpoint, simulated_set, with_references, tmp_path, accepted
):
    table = simulated_set.read().table
    data = simulated_set.at(table["row"][table["accepted"] == accepted][:20])
    page = report(evaluate(checkpoint, with_references(data, lambda _: np.nan), "all"), tmp_path)
    assert "Quality by record" in page and "MAE" not in page


def test_limits_of_agreement_count_every_window_but_few_are_drawn(
    checkpoint, simulated_set, monkeypatch
):
    monkeypatch.setattr("ppg2abp.evaluation.scorer.SAMPLE_WINDOWS", 20)
    scores = evaluate(checkpoint, simulated_set, "all")
    error = scores.windows.query("scored").eval("sbp - ref_sbp")
    axes = error_plots.bland_altman(scores, "cascade", ["sbp"]).axes[0]
    assert f"limits {error.mean() - 1.96 * error.std():+.1f} to" in axes.get_title("left")
    assert len(axes.lines[0].get_xdata()) == 20


@pytest.mark.filterwarnings("error")
def test_a_records_name_is_neither_a_formula_nor_markup():
    wave = np.arange(100.0)
    figure = error_plots.waveforms([Example("best", r"$\bad$ <患者>", 0, 50, wave, wave, wave)])
    assert r"$\bad$ &lt;患者&gt;" in base64.b64decode(embed(figure).split(",")[1]).decode()


@pytest.mark.parametrize(("ppg_skill", "end"), [(0.54, "the PPG itself 0.54."), (1.2, "error.")])
def test_the_shape_s_verdict_names_the_ppg_where_it_beats_the_average_beat(ppg_skill, end):
    models = {"stretched_ppg": {"waveform": {"shape_skill": ppg_skill}}}
    text = _shape_text({"shape_skill": 0.67}, models)
    assert "0.67 of the average beat's" in text and text.endswith(end)
