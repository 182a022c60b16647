import dataclasses
import shutil

import pytest

from espjax.core.cohort import Seizure
from espjax.errors import InputError
from espjax.sources.registry import read_cohort
from espjax.sources.simulated.tusz import write_simulated_tusz
from espjax.sources.tusz import Labels, read_labels
from tests.fixtures.coded import assert_coded
from tests.fixtures.tusz import TCP, session_code, write_csv_bi, write_session, write_tiny_tusz

HEADER = "channel,start_time,stop_time,label,confidence\n"
CLEAN = f"# duration = 683.00 secs\n#\n{HEADER}TERM,36.8868,237.2101,seiz,1.0000\n"


def sparse(root, split, patient, session, records, seizures=(), **options):
    return write_session(root, split, patient, session, records, seizures, signal=False, **options)


def reasons(cohort):
    return {item.path.rpartition("/")[2]: item.reason for item in cohort.skipped}


@pytest.mark.parametrize("version", [1, 2])
def test_a_tree_with_csv_bi_or_tse_bi_gives_its_splits_seizures_and_signal(tmp_path, version):
    cohort = read_cohort(write_tiny_tusz(tmp_path / "dev" / "tusz", version))
    assert (cohort.format, cohort.skipped, cohort.simulated) == ("tusz", (), False)
    assert [subject.split for subject in cohort.subjects] == ["train", "validation", "test"]
    for subject in cohort.subjects:
        calm, other = subject.sessions
        assert (calm.seizures, other.seizures) == ((), (Seizure(185, 195),))
        assert [(part.start, part.end) for part in other.recordings] == [(0, 62), (62, 200)]
        code = session_code(subject.id, "s002")
        second = dataclasses.replace(other.recordings[1], start=code + 62)
        assert_coded(second, TCP, 256, [(code + 2, code + 185)])


def test_one_patients_folder_keeps_its_split_but_a_folder_above_the_tree_gives_none(tmp_path):
    (path,) = sparse(tmp_path, "eval", "aaaaaaaa", "s001", [10])
    assert read_cohort(path.parents[2]).subjects[0].split == "test"
    loose = shutil.copytree(path.parent, tmp_path / "dev" / "loose")
    assert read_cohort(loose).subjects[0].split is None


def test_a_tree_with_neither_kind_of_labels_is_refused(tmp_path):
    sparse(tmp_path, "train", "aaaaaaaa", "s001", [10])[0].with_suffix(".csv_bi").unlink()
    with pytest.raises(InputError, match=r"t000.edf: no .csv_bi or .tse_bi file"):
        read_cohort(tmp_path)


@pytest.mark.parametrize("text", [None, "", HEADER, HEADER + "TERM,1,2,what,1\n"])
def test_missing_labels_never_mean_no_seizure(tmp_path, text):
    _, unlabelled = sparse(tmp_path, "train", "aaaaaaaa", "s001", [10, 10])
    sparse(tmp_path, "train", "aaaaaaaa", "s002", [10])
    labels = unlabelled.with_suffix(".csv_bi")
    labels.unlink() if text is None else labels.write_text(text)
    cohort = read_cohort(tmp_path)
    assert [session.id for session in cohort.subjects[0].sessions] == ["s002"]
    assert ".csv_bi" in reasons(cohort)["aaaaaaaa_s001_t001.edf"]
    assert "may hold a seizure" in reasons(cohort)["aaaaaaaa_s001_t000.edf"]


@pytest.mark.parametrize("fault", ["damaged", "missing"])
def test_an_unreadable_file_is_named_and_leaves_a_gap_that_keeps_its_seizure(tmp_path, fault):
    paths = sparse(tmp_path, "train", "aaaaaaaa", "s001", [10, 20, 30], [(15, 16), (40, 41)])
    paths[1].write_bytes(b"not EEG") if fault == "damaged" else paths[1].unlink()
    cohort = read_cohort(tmp_path)
    (session,) = cohort.subjects[0].sessions
    assert [(part.start, part.end) for part in session.recordings] == [(0, 10), (30, 60)]
    assert session.seizures == (Seizure(15, 16), Seizure(40, 41))
    assert list(reasons(cohort)) == ["aaaaaaaa_s001_t001.edf"]


def test_a_file_that_is_cut_short_moves_no_later_file_or_seizure(tmp_path):
    paths = sparse(tmp_path, "train", "aaaaaaaa", "s001", [10, 20], [(15, 16)])
    whole = paths[0].read_bytes()
    paths[0].write_bytes(whole[: len(whole) * 2 // 3])
    (session,) = read_cohort(tmp_path).subjects[0].sessions
    assert [(part.start, part.end) for part in session.recordings] == [(0, 6), (10, 30)]
    assert session.seizures == (Seizure(15, 16),)


def test_an_event_past_the_end_is_clipped_and_one_after_it_is_reported(tmp_path):
    (path,) = sparse(tmp_path, "train", "aaaaaaaa", "s001", [10])
    write_csv_bi(path, 10, [(9.5, 10.05), (11, 12)])
    cohort = read_cohort(tmp_path)
    assert cohort.subjects[0].sessions[0].seizures == (Seizure(9.5, 10),)
    assert "outside the file" in reasons(cohort)["aaaaaaaa_s001_t000.edf, seizure at 11 s"]


def test_a_patient_in_two_splits_stays_in_the_held_out_one(tmp_path):
    sparse(tmp_path, "train", "00000258", "s001", [10], version=1)
    sparse(tmp_path, "dev", "00000258", "s002", [10], version=1)
    cohort = read_cohort(tmp_path)
    assert [(s.split, len(s.sessions)) for s in cohort.subjects] == [("validation", 1)]
    assert "validation split too" in reasons(cohort)["00000258_s001_t000.edf"]


def test_a_session_that_lies_in_two_montage_folders_counts_once(tmp_path):
    for montage in ("01_tcp_ar", "03_tcp_ar_a"):
        sparse(tmp_path, "eval", "aaaaaaaa", "s001", [10], [(1, 2)], montage=montage)
    cohort = read_cohort(tmp_path)
    assert len(cohort.subjects[0].sessions) == len(cohort.skipped) == 1


def test_stray_files_are_ignored(tmp_path):
    (path,) = sparse(tmp_path, "train", "aaaaaaaa", "s001", [10])
    for name in (".DS_Store", f"._{path.name}", "index.html"):
        path.with_name(name).write_text("stray")
    assert read_cohort(tmp_path).skipped == ()


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n\r\n").encode(),
        CLEAN.upper().encode(),
        CLEAN.replace(",", ";").replace(".", ",").encode(),
        f"Annotations\n{CLEAN}".replace("1.0000", "n/a").encode(),
    ],
    ids=["BOM", "UTF-16", "CRLF", "case", "semicolons", "title"],
)
def test_a_table_as_people_save_it_equals_a_clean_one(tmp_path, saved):
    (path := tmp_path / "a.csv_bi").write_bytes(saved)
    assert read_labels(path) == Labels((Seizure(36.8868, 237.2101),), 683)


@pytest.mark.parametrize(
    ("suffix", "text", "cause"),
    [
        (".csv_bi", HEADER + "TERM,n/a,2,seiz,1\n", "line 2: start_time"),
        (".csv_bi", HEADER + "TERM,5,2,seiz,1\n", "line 2: 5 to 2 s is no span"),
        (".tse_bi", "version = tse_v1.0.0\n\n0.0 5.0\n", "line 3: .* is not a start, a stop"),
    ],
)
def test_a_bad_row_is_named(tmp_path, suffix, text, cause):
    (path := tmp_path / f"a{suffix}").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_labels(path)


def test_the_simulated_tree_is_marked_wherever_it_is_entered_and_overwrites_nothing(tmp_path):
    root = write_simulated_tusz(tmp_path / "tree", patients=(1, 0, 0))
    for folder in (root, root / "edf", root / "edf/train/simtrain00"):
        cohort = read_cohort(folder)
        assert (cohort.format, cohort.simulated) == ("tusz", True)
        assert cohort.subjects[0].sessions[1].seizures == (Seizure(200, 220),)
    with pytest.raises(InputError, match="holds other files"):
        write_simulated_tusz(tmp_path)
