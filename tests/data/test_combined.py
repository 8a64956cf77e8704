from ppg2abp.data.dataset import sources


def test_only_an_optional_set_is_left_out_for_lack_of_its_folder(tmp_path):
    here, absent = ({"name": "e4", "root": str(root)} for root in (tmp_path, tmp_path / "none"))
    sets = {"a": here | {"optional": True}, "b": absent | {"optional": True}, "c": absent}
    assert sources({"name": "combined", "sets": sets}) == {"a": here, "c": absent}
