"""The scripts that fit the gate's networks, and the made-up trials that they are judged on."""

import importlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from ppg2abp.dsp.learnt.networks import Networks


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts")
    return importlib.import_module


@pytest.fixture
def judged(script, windows_of):
    def judge(name, count):
        trials = getattr(script("gate_trials"), name)(count, seed=1)
        return pd.concat(
            windows_of(each.ppg, each.fs).table.assign(bpm=bpm) for each, bpm in trials
        )

    return judge


def test_a_seed_gives_the_same_networks_again(script, pulse, monkeypatch):
    fit_gate, recordings = script("fit_gate"), script("gate_recordings")
    monkeypatch.setattr(fit_gate, "SETS", dict.fromkeys(fit_gate.SETS, 1))
    monkeypatch.setattr(fit_gate, "SET_SIZE", 6)
    monkeypatch.setattr(torch, "set_num_threads", lambda _: None)
    ppg = pulse(33, 125, 60)
    pulses = [recordings.RealPulse(ppg, np.arange(33) + 0.15)]
    material = recordings.Material(
        dict.fromkeys(script("gate_examples").REAL_SOURCES, pulses),
        ecgs=[np.gradient(ppg)],
        clips=[recordings.PhoneClip(ppg[:1250], True, 60)],
        bad_clips=[ppg[:1250]],
    )
    first, again, other = (
        fit_gate.fit_networks(fit_gate.draw_sets([material], seed), seed) for seed in (1, 1, 2)
    )
    assert first == again and first["kind"] != other["kind"]
    assert np.isfinite(Networks(first).probabilities("kind", np.zeros((1, 200)))).all()


@pytest.mark.parametrize(
    ("name", "most_wrong"), [("late_dicrotic", 0.01), ("bigeminy", 0.05), ("ac_coupled", 0.01)]
)
def test_pulses_that_look_like_something_else_get_their_rate(judged, name, most_wrong):
    table = judged(name, 60)
    wrong = (table.hr_bpm - table.bpm).abs()[table.accepted] > 10
    assert table.accepted.mean() > 0.9 and wrong.mean() <= most_wrong
    assert "ecg" not in set(table.reason)


@pytest.mark.parametrize("name", ["joined_readings", "on_a_table"])
def test_an_unworn_sensor_is_neither_a_pulse_nor_an_ecg(judged, name):
    table = judged(name, 30)
    assert not table.accepted.any() and (table.reason == "ecg").mean() < 0.02
