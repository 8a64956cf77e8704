import os

import numpy as np
import pytest
import torch

import ppg2abp
from ppg2abp.calibration.intervals import Intervals


@pytest.fixture
def content(trained):
    return torch.load(trained / "model.ckpt", weights_only=True)


def refused(path, cause):
    with pytest.raises(ppg2abp.UserError, match=cause) as error:
        ppg2abp.load(path)
    assert str(path) in str(error.value) and "\n" not in str(error.value)


def test_subjects_are_stored_as_hashes(trained, content):
    assert len(content["provenance"]["subjects"]) == 6
    assert b"simulated-0" not in (trained / "model.ckpt").read_bytes()


def test_damaged_files(tmp_path, trained, content):
    path = tmp_path / "bad.ckpt"
    refused(path, "no such checkpoint")
    for raw in (b"", b"text", (trained / "model.ckpt").read_bytes()[:5000]):
        path.write_bytes(raw)
        refused(path, "damaged")
    for saved, cause in (
        ({"state_dict": {}}, "not a ppg2abp checkpoint"),
        (content | {"format_version": 99}, "Upgrade"),
        (content | {"state": {"members": [{}]}}, "incomplete"),
    ):
        torch.save(saved, path)
        refused(path, cause)


def test_a_flipped_byte_in_the_weights_is_noticed(tmp_path, trained, content):
    raw = bytearray((trained / "model.ckpt").read_bytes())
    raw[raw.index(content["state"]["members"][0]["centre"].numpy().tobytes()) + 2] ^= 0x20
    (tmp_path / "bad.ckpt").write_bytes(raw)
    refused(tmp_path / "bad.ckpt", "damaged")


def test_loading_runs_no_code(tmp_path, content, monkeypatch):
    mark, path = tmp_path / "ran", tmp_path / "bad.ckpt"

    class Pickled:
        def __reduce__(self):
            return os.mkdir, (str(mark),)

    (tmp_path / "stranger.py").write_text(f"import os\nos.mkdir({str(mark)!r})")
    monkeypatch.syspath_prepend(tmp_path)
    stranger = {"_target_": "stranger.Net"}
    for saved, cause in (
        (content | {"quality": Pickled()}, "more than weights"),
        (content | {"model": stranger}, "trust=stranger.Net"),
        (content | {"model": content["model"] | {"widths": [stranger]}}, "trust=stranger.Net"),
        (content | {"model": content["model"] | {"_args_": [stranger]}}, "trust=stranger.Net"),
        (content | {"model": {"_target_": "ppg2abp.models.build.call"}}, "trust="),
        (content | {"model": {"_target_": "ppg2abp.models.build.inspect.Signature"}}, "trust="),
        (content | {"model": {"_target_": "torch.nn.modules.module.torch.load"}}, "trust="),
    ):
        torch.save(saved, path)
        refused(path, cause)
    assert not mark.exists()


def test_intervals_cover_new_subjects_and_widen_with_the_cuff_s_age():
    rng = np.random.default_rng(0)

    def errors(subjects):
        people, age_s = np.repeat(np.arange(subjects), 50), rng.uniform(0, 5000, subjects * 50)
        size = rng.normal(0, 8, (subjects, 2))[people] + rng.normal(0, 4, (len(people), 2))
        return size * (0.2 + age_s[:, None] / 5000), people, age_s

    intervals = Intervals()
    intervals.fit("model", *errors(200))
    new, _, age_s = errors(1000)
    assert np.mean(np.abs(new) <= intervals.half_width("model", age_s)) == pytest.approx(
        0.9, abs=0.03
    )
    young, old = intervals.half_width("model", np.array([10, 4000]))
    assert (old > 3 * young).all() and np.isnan(intervals.half_width("none", age_s)).all()
