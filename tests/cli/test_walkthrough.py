"""docs/study.md's commands, on a simulated ambulatory study and a simulated laboratory's."""

import contextlib
import json
import re
import runpy
import shlex
import sys
from pathlib import Path

import pandas as pd
import pytest

from ppg2abp.cli import main

PROJECT = Path(__file__).parents[2]


def walk_through(name, folder):
    page = (PROJECT / "docs/study.md").read_text("utf-8")
    (block,) = re.findall(rf"<!-- {name} -->\n```sh\n(.*?)```", page, re.DOTALL)
    with pytest.MonkeyPatch.context() as patch, contextlib.chdir(folder):
        for program, *arguments in map(shlex.split, block.splitlines()):
            if program == "python":
                patch.setattr(sys, "argv", arguments)
                runpy.run_path(str(PROJECT / arguments[0]), run_name="__main__")
            else:
                assert program == "ppg2abp" and main(arguments) == 0
    return folder


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The ambulatory study, which crosses into summer time."""
    return walk_through("walkthrough", tmp_path_factory.mktemp("walkthrough"))


def test_every_reading_is_accounted_for(folder):
    sheet, readings = (pd.read_csv(folder / n) for n in ("study/cuff.csv", "cohort/readings.csv"))
    assert readings["time"].str[:19].str.replace("T", " ").tolist() == sheet["time"].tolist()
    assert set(readings["time"].str[19:]) == {"+01:00", "+02:00"}
    failed = sheet["sbp"] == "---"
    assert failed.any() and readings["reason"].eq("failed").equals(failed)
    fates = readings["reason"].fillna(readings["use"])[~failed].value_counts().to_dict()
    assert fates == {"outside_recordings": 2, "calibration": 2, "scored": (~failed).sum() - 4}


def test_the_cuffs_dip_is_recovered_and_the_held_reading_has_none(folder):
    people = pd.read_csv(folder / "cohort/participants.csv")
    true = people["true_dip"].tolist()
    assert people["cuff_sbp_dip_percent"].tolist() == pytest.approx(true, abs=2)
    assert people["cuff_dipping"].tolist() == ["dipper", "non_dipper"]
    assert people["held_sbp_dip_percent"].eq(0).all()
    found = json.loads((folder / "cohort/metrics.json").read_bytes())["ambulatory"]
    assert found["subjects"] == 2
    assert found["models"]["hold_cuff"]["sbp"]["dip"]["me"] == pytest.approx(-sum(true) / 2, abs=2)


def test_the_report_sets_the_cuffs_day_beside_the_estimates(folder):
    page = (folder / "cohort/report.html").read_text("utf-8")
    dips = pd.read_csv(folder / "cohort/participants.csv")["cuff_sbp_dip_percent"]
    assert all(f"<td>{dip:.1f}</td>" in page for dip in dips)
    assert "Agreement over a day and a night" in page and "READINGS LEFT OUT" not in page
    links = re.findall(r'href="(.*?)"', page)
    assert len(links) == 4 and all((folder / "cohort" / link).exists() for link in links)


def test_the_laboratorys_response_is_found_and_its_correction_followed(tmp_path):
    out = walk_through("laboratory", tmp_path) / "protocol"
    phases = pd.read_csv(out / "phases.csv")
    assert phases["phase"].tolist() == ["baseline", "stress", "recovery"] * 4
    assert (phases["coverage"] < 0.8).tolist() == [False, False, True] + [False] * 9
    assert phases["held_sbp_change"].eq(0).all()
    means = pd.read_csv(out / "means.csv").set_index(["group", "phase", "measure"])
    for group, share in {"control": 1, "trained": 0.5}.items():
        assert means.loc[(group, "stress", "hr_bpm_change"), "mean"] == pytest.approx(
            6 * share, abs=2
        )
        assert means.loc[(group, "stress", "cuff_sbp_change"), "mean"] == pytest.approx(
            18 * share, abs=5
        )
    for folder in (out, out / "P01_visit1"):
        assert pd.read_csv(folder / "readings.csv")["posture"].eq("seated").all()
    assert pd.read_csv(out / "corrections.csv")["reason"].tolist() == ["sneezed"]
    cohort, session = ((out / n / "report.html").read_text("utf-8") for n in ("", "P01_visit1"))
    assert "Response by phase" in cohort and "Means by group" in cohort and "By phase" in session
    assert "The recording is SIMULATED" in cohort and "The recording is SIMULATED" in session
    assert "sneezed" in cohort and "sneezed" in session
