"""The verdicts that metrics.json stores, in words. Nothing is decided here."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ppg2abp.evaluation.verdicts import MARGIN_MMHG, MIN_SUBJECTS
from ppg2abp.models.trivial import HR_CLOCK, STRETCHED, WAVE_BASELINES
from ppg2abp.reports.markup import TextTable

Figures = Mapping[str, Any]
TARGET_LABELS = {"sbp": "SBP", "dbp": "DBP", "waveform": "Waveform"}
WORDS = {
    "better": "better",
    "worse": "worse",
    "no_difference": f"no difference, to within {MARGIN_MMHG:g} mmHg",
    "undecided": "too few people to tell",
    "too_few_subjects": f"no verdict from fewer than {MIN_SUBJECTS} people",
    "leak": "no verdict, because of the leak",
}
HEADINGS = WORDS | {
    "better": "beats the best baseline",
    "worse": "worse than the best baseline",
    "no_difference": f"no different from the best baseline, to within {MARGIN_MMHG:g} mmHg",
    "undecided": "too few people to tell it from the best baseline",
}


class Banner(NamedTuple):
    """A verdict with its figures. `beats_all` is true if the model also beats `hr_clock`."""

    heading: str
    detail: str
    verdict: str
    beats_all: bool


def _signed(mmhg: float) -> str:
    """Format the end of an interval with enough digits to show which side of zero it is on."""
    decimals = 1
    while round(mmhg, decimals) == 0 and decimals < 4:
        decimals += 1
    return f"{mmhg:+.{decimals}f}" if round(mmhg, decimals) else "0.0"


def difference_text(figures: Figures, label: str = "") -> str:
    """Format a difference in MAE with its interval, such as "-1.1 (-2.2 to -0.03)"."""
    text = f"{figures['difference']:+z.1f}"
    if not figures["difference_ci"]:
        return text
    low, high = figures["difference_ci"]
    return f"{text} ({label}{_signed(low)} to {_signed(high)})"


def verdict_text(figures: Figures, words: Mapping[str, str] = WORDS) -> str:
    """Put a stored verdict into words, with what would settle it if it is open."""
    verdict, needed = figures["verdict"], figures["subjects_needed"]
    if verdict == "undecided" and needed:
        return f"{words[verdict]}; about {needed:,} would settle it, perhaps as no difference"
    if verdict == "undecided":  # the seeds disagree too much
        return "undecided, and more people alone would not settle it"
    if verdict == "too_few_subjects" and needed:  # so few say little of the spread
        return f"{words[verdict]}; at a rough guess, it would take {needed:,}"
    return words[verdict]


def _against_hr_clock(metrics: Figures, target: str) -> Figures | None:
    """Find the model's difference from the baseline `hr_clock`, which only awake people have."""
    wanted = (metrics["model"], HR_CLOCK, target)
    for pair in metrics["differences"]:
        if (pair["model"], pair["against"], pair["target"]) == wanted:
            return pair
    return None


def _shape_text(wave: Figures, models: Figures) -> str:
    """Set a wave's shape beside the average beat's, and the PPG's own where that does better."""
    text = f" Its shape alone has {wave['shape_skill']:.2f} of the average beat's error"
    ppg_skill = models[STRETCHED]["waveform"].get("shape_skill") if STRETCHED in models else None
    if ppg_skill is not None and ppg_skill < 1:
        text += f", and the PPG itself {ppg_skill:.2f}"
    return f"{text}."


def _banner(metrics: Figures, target: str) -> Banner:
    """Word the verdict on one target of an evaluated model, with the errors behind it."""
    models = metrics["models"]
    figures = models[metrics["model"]][target]
    baseline = figures["trivial"]
    is_flat_line = target == "waveform" and baseline not in WAVE_BASELINES
    label = f"a flat line at {baseline}" if is_flat_line else baseline
    detail = (
        f"MAE {figures['mae']:.1f} mmHg against {models[baseline][target]['mae']:.1f} for {label}; "
        f"difference {difference_text(figures, label='95% interval ')}."
    )
    if figures.get("shape_skill") is not None:
        detail += _shape_text(figures, models)
    beats_all = figures["verdict"] == "better"
    if target != "waveform" and (pair := _against_hr_clock(metrics, target)):
        detail += (
            f" Heart rate and time of day alone score {models[HR_CLOCK][target]['mae']:.1f}; "
            f"difference {difference_text(pair)}."
        )
        beats_all = beats_all and pair["verdict"] == "better"
    heading = f"{TARGET_LABELS[target]}: {verdict_text(figures, HEADINGS)}."
    return Banner(heading, detail, figures["verdict"], beats_all)


def banners(metrics: Figures) -> list[Banner]:
    """Word an evaluation's verdicts on SBP, DBP and, where one was scored, the waveform."""
    model = metrics["models"][metrics["model"]]
    return [_banner(metrics, target) for target in TARGET_LABELS if model[target]]


def adaptation_table(metrics: Figures) -> TextTable:
    """Lay out the contrasts of `adapt`: the adapted model against its start and the baselines."""
    rows = []
    for contrast in metrics["contrasts"]:
        is_headline = contrast["calibration"] == metrics["calibration"]
        models = (metrics if is_headline else metrics["uncalibrated"])["models"]
        target, against = contrast["target"], contrast["against"]
        maes = [f"{models[name][target]['mae']:.1f}" for name in (against, contrast["model"])]
        labels = [contrast["calibration"], against, TARGET_LABELS[target]]
        rows.append([*labels, *maes, difference_text(contrast), verdict_text(contrast)])
    title = (
        f"Each row sets {metrics['model']} against another estimate, by their MAE in mmHg. The "
        f"paired intervals hold at 95% for all {len(rows)} rows at once (Bonferroni)."
    )
    header = ["readings", "against", "", "its MAE", "adapted", "difference", "verdict"]
    return TextTable(title, header, rows, labels=3)
