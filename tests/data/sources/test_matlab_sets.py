"""The UCI set and PulseDB, written as MATLAB writes them."""

import pickle

import numpy as np
import pytest
from scipy.io import savemat

from ppg2abp.data.labels import label
from ppg2abp.data.sources import list_entries
from ppg2abp.errors import UserError
from ppg2abp.readers import find_recordings, read

h5py = pytest.importorskip("h5py")
WAVE = np.sin(np.arange(1250) / 17)


def save_73(path, name, content):
    """Lists become cell arrays and dicts structs; HDF5 holds every array with its axes reversed."""
    path.parent.mkdir(parents=True, exist_ok=True)

    def plain(value):
        if isinstance(value, str):
            return np.array([[ord(letter)] for letter in value], np.uint16)
        return np.atleast_2d(value).T

    def put(group, key, value):
        if isinstance(value, dict):
            for field, item in value.items():
                put(group.require_group(key), field, item)
        elif isinstance(value, list):
            refs = group.file.require_group("#refs#")
            links = [refs.create_dataset(str(len(refs)), data=plain(item)).ref for item in value]
            group.create_dataset(key, data=[links], dtype=h5py.ref_dtype)
        else:
            group[key] = plain(value)

    with h5py.File(path, "w", userblock_size=512) as file:
        put(file, name, content)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return path


def uci_rows(level):
    return np.array([2 + WAVE, level + 20 * WAVE, 0.1 * WAVE])


def save_part(path, version, levels):
    records = [uci_rows(level) for level in levels]
    if version == "7.3":
        return save_73(path, "Part_1", records)
    cells = np.empty((1, len(records)), object)
    cells[0, :] = records
    savemat(path, {"p": cells}, do_compression=True)
    return path


def levels(entry):
    load = pickle.loads(pickle.dumps(entry.load))
    return [(start_s, round(float(piece.abp[0]))) for start_s, piece in load()]


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_uci_parts_are_told_apart_by_content(tmp_path, version):
    path = save_part(tmp_path / "Part_1.mat", version, range(60, 162))
    recording = read(path, column=3)
    assert recording.fs == 125
    np.testing.assert_array_equal([recording.ppg, recording.abp], uci_rows(63)[:2])
    for column in (None, 102, "ppg"):
        with pytest.raises(UserError, match="column=0 to column=101"):
            read(path, column=column)
    listing = list_entries("uci", root=tmp_path)
    assert [entry.subject for entry in listing.entries[99:101]] == [
        "part1_block000",
        "part1_block001",
    ]
    assert levels(listing.entries[101]) == [(0, 161)]
    ((_, piece),) = listing.entries[0].load(channels=["ecg"])
    np.testing.assert_array_equal(piece.channels["ecg"].values, 0.1 * WAVE)
    assert not recording.channels and listing.population == "bedside"
    assert "no patient ids" in listing.notes[0]


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_a_truncated_part_is_named_and_the_rest_listed(tmp_path, version):
    save_part(tmp_path / "Part_1.mat", version, [80])
    broken = save_part(tmp_path / "Part_2.mat", version, [90, 100])
    broken.write_bytes(broken.read_bytes()[:3000])
    with pytest.raises(UserError, match=r"Part_2\.mat.*truncated"):
        read(broken, column=0)
    assert broken in find_recordings(tmp_path)
    entries = list_entries("uci", root=tmp_path).entries
    assert levels(entries[0]) == [(0, 80)]
    with pytest.raises(UserError, match="truncated"):
        levels(entries[1])


@pytest.mark.parametrize(("separator", "mark"), [(",", "."), (";", ","), ("\t", ".")])
def test_three_rows_are_uci_only_with_a_pressure_in_the_middle(tmp_path, separator, mark):
    def save(rows):
        lines = [separator.join(f"{v:.4f}".replace(".", mark) for v in row) for row in rows]
        (tmp_path / "rec_7.csv").write_text("\n".join(lines))
        return tmp_path / "rec_7.csv"

    np.testing.assert_allclose(read(save(uci_rows(90))).abp, uci_rows(90)[1], atol=1e-4)
    assert levels(list_entries("uci", root=tmp_path).entries[0]) == [(0, 90)]
    with pytest.raises(UserError, match="column="):
        read(save([200 + WAVE, 90 + WAVE, 40 + WAVE]))


def save_subset(path, subjects):
    """Row n has the pressure 100 + n."""
    count = len(subjects)
    signals = np.array([[-WAVE, WAVE, 100 + row + WAVE] for row in range(count)])
    ages, unknown = 40.0 + np.arange(count)[:, None], np.full((count, 1), np.nan)
    content = {"Subject": subjects, "Signals": signals, "Age": ages, "Height": unknown}
    content |= {"SBP": ages + 100, "DBP": ages + 30}
    return save_73(path, "Subset", content | {"Gender": ["F"] * count})


def save_segments(path, starts_s, cases=None):
    fields = {
        "PPG_F": [WAVE[:, None] for _ in starts_s],
        "ABP_Raw": [100 + n + WAVE[:, None] for n in range(len(starts_s))],
        "T": [start_s + np.arange(1250)[:, None] / 125 for start_s in starts_s],
        "ECG_F": [-WAVE[:, None] for _ in starts_s],
        "SegSBP": [140.0 + n for n in range(len(starts_s))],
        "SegDBP": [70.0 + n for n in range(len(starts_s))],
        "CaseID": cases or ["c1"] * len(starts_s),
        "Age": [50.0] * len(starts_s),
        "Gender": ["M"] * len(starts_s),
    }
    if len(starts_s) == 1:  # a struct of one has no references
        fields = {name: values[0] for name, values in fields.items()}
    return save_73(path, "Subj_Wins", fields)


def test_pulsedb_subsets_give_the_published_splits(tmp_path):
    folder = tmp_path / "Subset_Files"
    train = save_subset(folder / "Train_Subset.mat", ["p000003_0"] * 11 + ["p000003_1"] * 2)
    save_subset(folder / "CalFree_Test_Subset.mat", ["p000009_1"])
    save_subset(folder / "CalBased_Test_Subset.mat", ["p000003_0"])
    listing = list_entries("pulsedb", root=tmp_path)
    assert [(entry.subject, entry.split) for entry in listing.entries] == [
        ("p000003_0", "train"),
        ("p000003_1", "train"),
        ("p000009_1", "test"),
    ]
    assert levels(listing.entries[1]) == [(0, 111), (10, 112)]
    assert listing.entries[1].demographics == {"age": 51, "male": 0}
    assert not any("shares its subjects" in note for note in listing.notes)
    shared = list_entries("pulsedb", root=tmp_path, test="calbased", origin="mimic")
    assert [entry.subject for entry in shared.entries] == ["p000003_0"] * 2
    assert "shares its subjects" in shared.notes[0]
    np.testing.assert_allclose(read(train, column=2).ppg, WAVE, atol=1e-6)


def test_pulsedb_rows_never_go_to_another_subject(tmp_path):
    path = tmp_path / "Train_Subset.mat"
    save_subset(path, ["p000001_0", "p000002_0"] * 2)
    first, _ = list_entries("pulsedb", root=path).entries
    assert levels(first) == [(0, 100), (10, 102)]
    save_subset(path, ["p000001_0"] * 2 + ["p000002_0"] + ["p000001_0"] * 5)
    with pytest.raises(UserError, match="row 3 is p000002_0"):
        levels(list_entries("pulsedb", root=path).entries[0])


def test_pulsedb_segment_files_with_and_without_info_files(tmp_path):
    save_segments(tmp_path / "PulseDB_MIMIC/p000003.mat", [370, 380, 900])
    lone = save_segments(tmp_path / "PulseDB_Vital/p000003.mat", [20])
    listing = list_entries("pulsedb", root=tmp_path)
    mimic, vital = listing.entries
    assert (mimic.subject, vital.subject, mimic.split) == ("p000003_0", "p000003_1", None)
    assert levels(mimic) == [(370, 100), (380, 101), (900, 102)]
    assert levels(vital) == [(20, 100)]
    assert mimic.demographics == vital.demographics == {"age": 50, "male": 1}
    assert "not the published splits" in listing.notes[0]
    assert read(lone).duration_s == 10

    info = {"Subj_Name": ["p000003_0", "p000003_0", "p000777_0"], "Subj_SegIDX": [3.0, 1.0, 1.0]}
    save_73(tmp_path / "Info_Files/Train_Info.mat", "Train_Subset", info)
    listing = list_entries("pulsedb", root=tmp_path)
    (entry,) = listing.entries
    assert entry.split == "train"
    assert levels(entry) == [(370, 100), (900, 102)]
    assert "1 of 2 subjects" in listing.notes[0]


def test_pulsedb_subjects_have_their_names_in_mimic_and_vitaldb(tmp_path):
    save_subset(tmp_path / "a/Train_Subset.mat", ["p000878_0", "p005955_1"])
    save_segments(tmp_path / "b/PulseDB_MIMIC/p000878.mat", [0])
    save_segments(tmp_path / "b/PulseDB_Vital/p005955.mat", [0])
    for root in "ab":
        entries = list_entries("pulsedb", root=tmp_path / root).entries
        assert [entry.aliases for entry in entries] == [("p000878",), ("vitaldb_5955",)]


def test_pulsedb_keeps_stays_apart(tmp_path):
    # The second stay's clock happens to follow on from the first's.
    save_segments(tmp_path / "PulseDB_MIMIC/p000003.mat", [0, 10, 50, 5], ["a", "a", "b", "c"])
    entries = list_entries("pulsedb", root=tmp_path).entries
    assert [levels(entry) for entry in entries] == [[(0, 100), (10, 101)], [(50, 102)], [(5, 103)]]
    assert len({e.record for e in entries}) == 3 and len({e.subject for e in entries}) == 1
    info = {"Subj_Name": ["p000003_0"] * 2, "Subj_SegIDX": [4.0, 2.0]}
    save_73(tmp_path / "Train_Info.mat", "Train_Subset", info)
    entries = list_entries("pulsedb", root=tmp_path).entries
    assert [levels(entry) for entry in entries] == [[(10, 101)], [(5, 103)]]


@pytest.mark.parametrize("layout", ["subset", "segments"])
def test_pulsedb_gives_its_own_labels_and_its_ecg(tmp_path, layout, default_recipe):
    if layout == "subset":
        save_subset(tmp_path / "Train_Subset.mat", ["p000003_0"] * 2)
    else:
        save_segments(tmp_path / "PulseDB_MIMIC/p000003.mat", [0, 10])
    (plain,) = list_entries("pulsedb", root=tmp_path).entries
    (entry,) = list_entries("pulsedb", root=tmp_path, labels="published").entries
    assert entry.version != plain.version and next(plain.load())[1].readings is None
    _, (_, piece) = entry.load(channels=["ecg"])
    np.testing.assert_allclose([piece.ppg, piece.channels["ecg"].values], [WAVE, -WAVE], atol=1e-6)
    table = label(piece, default_recipe.preprocess, {}).table
    assert table[["ref_sbp", "ref_dbp"]].to_numpy().tolist() == [[141, 71]]
    assert piece.person["age"] >= 40 and piece.abp is not None


@pytest.mark.parametrize(
    "name", ["uci", "pulsedb", "mimic3", "vitaldb", "aurora", "e4", "manifest"]
)
def test_an_empty_or_missing_root_is_named(tmp_path, name):
    with pytest.raises(UserError, match="holds no"):
        list_entries(name, root=tmp_path)
    with pytest.raises(UserError, match="no such folder"):
        list_entries(name, root=tmp_path / "absent")
