from dataclasses import asdict

import numpy as np
import pytest

from ppg2abp.data.partition import Split
from ppg2abp.dsp.inputs import Inputs
from ppg2abp.errors import UserError
from ppg2abp.inference.person import as_demographics
from ppg2abp.validation import validated


@pytest.mark.parametrize(
    ("values", "said"),
    [
        ({"seed": -1}, "split.seed=-1 is too small. Give 0 or more."),
        ({"seed": 1.5}, "split.seed=1.5 is of the wrong kind. Give a whole number."),
        ({"by": "sesion"}, "Unknown split.by 'sesion'. Did you mean 'session'?"),
        ({"val_fraction": 0.9}, "must sum below 1"),
        ({"fold": 3, "folds": 3}, "split.fold=3 needs split.folds above it"),
        ({"by": "session", "train_sessions": 0}, "split.train_sessions=0 is too small"),
    ],
)
def test_a_config_and_a_constructor_refuse_in_the_same_words(values, said):
    for build in (lambda: Split(**values), lambda: validated(Split, values, "split")):
        with pytest.raises(UserError) as refusal:
            build()
        assert said in str(refusal.value)


def test_numpys_numbers_become_those_that_a_checkpoint_can_store():
    split = asdict(Split(seed=np.int64(3), val_fraction=np.float32(0.25)))
    assert (type(split["seed"]), type(split["val_fraction"])) == (int, float)


def test_an_upper_limit_is_named():
    with pytest.raises(UserError, match="past_windows=999 is too large. Give 256 or less"):
        Inputs(past_windows=999)


def test_a_person_may_come_from_a_tables_row():
    row = {"age": np.int64(54), "sex": " Female", "height_cm": np.nan, "weight_kg": None}
    assert as_demographics(row) == {"age": 54.0, "male": 0.0}


@pytest.mark.parametrize(
    "person", [{"age": 130}, {"age": "54"}, {"age": True}, {"height_cm": 1.8}, {"sex": "x"}]
)
def test_a_persons_bad_detail_is_named(person):
    with pytest.raises(UserError, match=f"{next(iter(person))}="):
        as_demographics(person)
