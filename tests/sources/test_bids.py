import json
import shutil

import pytest

from espjax.errors import InputError
from espjax.sources.registry import read_cohort
from tests.fixtures.edf import write_edf
from tests.fixtures.skeleton import write_skeleton
from tests.fixtures.sources import at, seizure_times, starts, szcore_text, write_text


def write_run(root, session, run, events):
    stem = root / f"sub-01/ses-{session}/eeg/sub-01_ses-{session}_task-szMonitoring_run-{run}"
    write_edf(stem.with_name(f"{stem.name}_eeg.edf"), seconds=100)
    if events:
        write_text(stem.with_name(f"{stem.name}_events.tsv"), events)


def test_szcore_runs_go_by_their_date_and_sessions_keep_their_clocks(tmp_path):
    write_run(tmp_path, "01", "00", szcore_text(at(500), 100, [(10, 30)]))
    write_run(tmp_path, "01", "01", szcore_text(at(0), 100, []))
    write_run(tmp_path, "02", "00", szcore_text(at(-9000), 100, [(1, 2)]))
    write_run(tmp_path / "derivatives", "03", "00", szcore_text(at(0), 100, []))
    for folder in (tmp_path, tmp_path / "sub-01"):
        (subject,) = read_cohort(folder).subjects
        assert [name[-10:-8] for name in starts(subject.sessions[0])] == ["01", "00"]
        assert [seizure_times(session) for session in subject.sessions] == [[(510, 530)], [(1, 2)]]


@pytest.mark.parametrize(("stated", "mains"), [("50", 50), ('"n/a"', None), ("[", None)])
@pytest.mark.parametrize(
    "sidecar",
    ["task-x_eeg.json", "sub-01/ses-01/eeg/sub-01_ses-01_task-szMonitoring_run-00_eeg.json"],
)
def test_the_mains_is_that_of_the_sidecars(sidecar, stated, mains, tmp_path):
    write_run(tmp_path, "01", "00", szcore_text(at(0), 100, [(10, 30)]))
    write_text(tmp_path / sidecar, f'{{"PowerLineFrequency": {stated}}}')
    assert read_cohort(tmp_path).mains == mains


def test_a_run_with_a_missing_or_damaged_table_is_skipped(tmp_path):
    write_run(tmp_path, "01", "00", szcore_text(at(0), 100, [(10, 30)]))
    write_run(tmp_path, "01", "01", None)
    write_run(tmp_path, "01", "02", szcore_text(at(0), 100, [(10, 30)]).replace("10.00", "n/a"))
    missing, damaged = read_cohort(tmp_path).skipped
    assert "seizures are unknown" in missing.reason
    assert "run-02_events.tsv, line 2: a seizure needs an onset" in damaged.reason


def test_trial_type_scans_and_other_events(tmp_path):
    events = (
        "\ufeffonset\tduration\ttrial_type\n1\t2\teyes closed\n5\tn/a\tsz onset\n9\tn/a\tsz offset"
    )
    write_run(tmp_path, "01", "1", None)
    write_run(tmp_path, "01", "2", events)
    name = "eeg/sub-01_ses-01_task-szMonitoring_run-{}_eeg.edf"
    times = f"{name.format(1)}\t2019-05-17T09:00:00Z\n"
    times += f"{name.format(2)}\t2019-05-17T12:00:00+02:00"
    write_text(tmp_path / "sub-01/ses-01/sub-01_ses-01_scans.tsv", f"filename\tacq_time\n{times}")
    assert seizure_times(read_cohort(tmp_path).subjects[0].sessions[0]) == [(3605, 3609)]


def test_events_that_name_no_seizure(tmp_path):
    write_run(tmp_path, "01", "1", "onset\tduration\ttrial_type\n1\t2\tEV7")
    with pytest.raises(InputError, match="events found: EV7"):
        read_cohort(tmp_path)


def test_chbmit_sidecars_give_the_seizures_of_the_summaries(real_data, tmp_path):
    root = shutil.copytree(
        real_data / "chbmit/bids_sidecars",
        tmp_path / "bids",
        ignore=shutil.ignore_patterns("*channels.tsv", "*events.json"),
    )
    for sidecar in root.rglob("*_eeg.json"):
        seconds = round(json.loads(sidecar.read_text())["RecordingDuration"])
        write_edf(sidecar.with_suffix(".edf"), seconds=seconds)

    def seizures(folder):
        return {
            (subject.id, number, seizure.onset, seizure.end)
            for subject in read_cohort(folder).subjects
            for number, session in enumerate(subject.sessions)
            for seizure in session.seizures
        }

    bids, summaries = seizures(root), seizures(write_skeleton(real_data, tmp_path / "physionet"))
    chb24_21 = 72142
    assert len(bids) == len(summaries) == 198
    assert bids - summaries == {("chb24", 0, chb24_21 + 2404, chb24_21 + 2872)}
    assert summaries - bids == {("chb24", 0, chb24_21 + 2804, chb24_21 + 2872)}
