import pickle

import pytest

from ppg2abp.data.dataset import load_dataset
from ppg2abp.data.sources import list_entries
from tests.readers.lab_files import wave, write_case, write_vital

pytest.importorskip("vitaldb")
CLINICAL = '\ufeffcaseid,subjectid,age,sex,height,weight,dx\n1,5955,77,M,160.2,67.5,"a, b"\n'
CLINICAL += "2,5955,78,M,160.2,66,c\n3,2861,>89,F,150,50,d\n"


def test_cases_belong_to_the_patients_of_the_clinical_table(tmp_path, default_recipe):
    folder = tmp_path / "vital_files"
    write_case(folder / "0001.vital")
    write_case(folder / "0002.vital")
    write_vital(folder / "0003.vital", [("PLETH", "", 100, wave("ppg", 100), 0)])
    assert "clinical_data.csv is not here" in list_entries("vitaldb", root=folder).notes[-1]
    (tmp_path / "clinical_data.csv").write_text(CLINICAL, encoding="utf-8")
    for root in (tmp_path, folder):
        listing = list_entries("vitaldb", root=root)
        subjects = [entry.subject for entry in listing.entries]
        assert subjects == ["vitaldb_5955", "vitaldb_5955", "vitaldb_2861"]
        assert (listing.notes, listing.population) == ([], "bedside")
    first = pickle.loads(pickle.dumps(listing.entries[0]))
    assert first.demographics == {"age": 77, "male": 1, "height_cm": 160.2, "weight_kg": 67.5}
    assert "ecg" in next(first.load(channels=["ecg"]))[1].channels
    data = load_dataset({"name": "vitaldb", "root": folder}, default_recipe, tmp_path / "cache")
    assert data.read().table["ref_sbp"].tolist() == pytest.approx(
        [wave("abp", 125).max()] * 4, abs=0.5
    )
    assert "no arterial line" in data.skipped["0003.vital"]


def test_a_patient_renamed_in_subjects_csv_keeps_the_id_as_an_alias(tmp_path):
    write_case(tmp_path / "1.vital")
    (tmp_path / "cases.csv").write_text(CLINICAL, encoding="utf-8")
    (tmp_path / "subjects.csv").write_text("record,subject,split\n1,A,test\n")
    (entry,) = list_entries("vitaldb", root=tmp_path).entries
    assert (entry.subject, entry.split, entry.aliases) == ("A", "test", ("vitaldb_5955",))
