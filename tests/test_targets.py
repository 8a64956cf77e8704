import pytest

from ppg2abp.errors import UserError
from ppg2abp.targets import call, instantiate

TEXTS = ["${oc.env:HOME}", "\\${oc.env:HOME}", "a/${other}/b", "${", "???"]


@pytest.mark.parametrize("text", TEXTS)
def test_text_is_never_interpolated(text):
    inner = {"_target_": "builtins.dict", "_convert_": "none", "deep": {"text": text}}
    config = {"_target_": "builtins.dict", "a": text, "b": [text], "c": (text,), "d": inner}
    expected = {"a": text, "b": [text], "c": (text,), "d": {"deep": {"text": text}}}
    assert instantiate(config, "model") == expected


def test_hydras_keys_work_and_objects_are_passed_as_they_are():
    def made(*given, **named):
        return given, named

    mine, nested = object(), {"_target_": "builtins.int", "_args_": ["7"]}
    config = {"_target_": "made", "_instance_": "ours", "seven": nested, "own": mine}
    assert call(made, config, "loss", mine) == ((mine,), {"seven": 7, "own": mine})
    assert call(made, config | {"_partial_": True}, "loss")(1)[0] == (1,)
    unbuilt = {"_target_": "made", "_recursive_": False, "seven": nested, "own": mine}
    assert call(made, unbuilt, "loss") == ((), {"seven": nested, "own": mine})


@pytest.mark.parametrize(
    ("config", "said"),
    [
        ({"_target_": "absent.Net"}, "'absent.Net' cannot be imported"),
        ({"_target_": "builtins.dict", "part": {"_target_": "absent.Net"}}, "absent"),
        ({"_target_": "builtins.int", "_args_": ["seven"]}, "Correct the model config"),
    ],
)
def test_a_bad_config_is_a_users_error(config, said):
    with pytest.raises(UserError, match=said):
        instantiate(config, "model")
