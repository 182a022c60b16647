"""Every stored channel is used, or named with a reason."""

import json
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from espjax.cli import main
from espjax.core.cohort import Cohort, Credit, Recording, Session, Subject
from espjax.eeg.montage import derivation
from espjax.eeg.stored import ArraySignal
from espjax.protocol.channels import account_for_channels
from tests.fixtures.edf import write_edf
from tests.fixtures.skeleton import write_skeleton
from tests.fixtures.sources import at, write_text

PREFIXES = st.sampled_from(["", "EEG ", "POL ", "sEEG ", "ECoG ", "EEG-", "eeg_"])
BRAIN = ["Fp1", "F7", "T1", "T2", "T3", "T7", "C3", "01", "A1", "A2", "A3", "A01", "X1", "E", "26"]
NOT_BRAIN = ["ECG", "EKG1", "ECG2", "DC01", "DC 3", "TRIG", "Status", "Mark1"]
REFERENCES = st.sampled_from(["", "-Ref", ":Ref", "_Ref", "-LE", "-AVG", "-G2", "-F7", "-A1"])
LABELS = st.tuples(PREFIXES, st.sampled_from(BRAIN), REFERENCES).map("".join) | st.text(max_size=6)
OTHERS = st.tuples(
    st.sampled_from(["", "EEG ", "POL ", "sEEG "]),
    st.sampled_from(NOT_BRAIN),
    st.sampled_from(["", "-Ref", "-LE", ":Ref", "_Ref"]),
).map("".join)


@settings(max_examples=300, deadline=None, derandomize=True)
@given(st.lists(LABELS, min_size=1, max_size=10), st.lists(OTHERS, max_size=3), st.data())
def test_every_channel_is_used_or_named_and_heart_dc_and_triggers_are_not_used(own, others, data):
    labels = data.draw(st.permutations(own + others))
    bad = data.draw(st.sets(st.sampled_from(labels), max_size=2))
    signal = ArraySignal(Path("a.mat"), labels, 100, 100, list, bad=bad)
    sessions = (Session("1", (Recording("a", signal),)),)
    cohort = Cohort("lab", Path(), (Subject("anna", sessions),), Credit(""))
    for asked in (None, signal.channels[:1]):
        matrix = derivation(labels, signal.channels if asked is None else asked)
        assert (abs(matrix).sum(axis=1) == 1).all()
        used = [labels[row] for row in matrix.any(axis=0).nonzero()[0]]
        assert len(used) == len(matrix)
        account = account_for_channels([(cohort, asked)])
        named = {row["label"] for row in account.rows() if row["reason"]}
        assert set(used) | named == set(labels)
        assert all(labels.count(label) > 1 for label in named.intersection(used))
        assert not set(used) & {*others, *bad}
        assert all(label in " ".join(account.notices()) for label in named)


def inspect(capsys, *arguments):
    assert main(["inspect", *map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def write_run(root, number, table):
    stem = root / "sub-a" / "ieeg" / f"sub-a_task-x_run-{number}"
    labels = [f"POL G{contact}" for contact in range(1, 9)] + ["POL L", "POL R"]
    write_edf(Path(f"{stem}_ieeg.edf"), labels, 100, start=at(100 * number))
    write_text(Path(f"{stem}_events.tsv"), "onset\tduration\ttrial_type\n50\t9\tseizure\n")
    if table:
        write_text(Path(f"{stem}_channels.tsv"), table)


def channel_table(bad, prefix="POL "):
    rows = [(f"G{n}", "ECOG", "bad" if n in bad else "good") for n in range(1, 9)]
    rows += [("L", "EOG", "good"), ("R", "OTHER", "n/a")]
    return "name\ttype\tstatus\n" + "".join(prefix + "\t".join(row) + "\n" for row in rows)


@pytest.mark.parametrize("prefix", ["POL ", ""])
def test_channels_tsv_marks_two_contacts_bad_and_two_channels_eog_and_other(
    tmp_path, capsys, prefix
):
    write_run(tmp_path, 1, channel_table({2, 7}, prefix))
    found = inspect(capsys, tmp_path)
    assert found["subjects"][0]["channels"] == [6]
    assert {row["label"]: row["reason"] for row in found["channels_left_out"]} == {
        "POL G2": "marked bad",
        "POL G7": "marked bad",
        "POL L": "not EEG: its stated type is EOG",
        "POL R": "not EEG: its stated type is OTHER",
    }
    assert "6 channels" in inspect(capsys, tmp_path, "--config=band_power")["windows"][0]


def test_a_contact_that_goes_bad_in_one_run_is_dropped_or_used_with_a_notice(tmp_path, capsys):
    write_text(tmp_path / "task-x_channels.tsv", channel_table({2}))
    for number, table in enumerate([None, None, channel_table({2, 5})]):
        write_run(tmp_path, number, table)
    found = inspect(capsys, tmp_path, "--config=band_power")
    assert (found["subjects"][0]["recordings"], "6 channels" in found["windows"][0]) == (3, True)
    asked = inspect(capsys, tmp_path, "--config.data.channels=G4-G5")
    assert any("mark them bad: POL G5 in 1." in notice for notice in asked["notices"])


def test_a_damaged_channels_tsv_is_named(tmp_path, capsys):
    write_run(tmp_path, 1, "nothing\tof use\n")
    assert any("channels.tsv: not used" in text for text in inspect(capsys, tmp_path)["notices"])


def test_a_run_of_revision_1_keeps_the_channels_that_it_began_with(tmp_path, capsys):
    write_edf(tmp_path / "a.edf", ["EEG A1-Ref", "EEG A2-Ref", "POL A3", "POL A4"], 100)
    write_text(tmp_path / "seizures.csv", "subject,file,onset,end\nanna,a.edf,50,60")
    for revision, count in ((1, 2), (2, 4)):
        found = inspect(capsys, tmp_path, "--config=band_power", f"--config.revision={revision}")
        assert f"{count} channels" in found["windows"][0]


def test_chbmits_686_files_give_a_few_lines(real_data, tmp_path, capsys):
    found = inspect(capsys, write_skeleton(real_data, tmp_path))
    assert 3 <= sum(text.startswith("Channels left out") for text in found["notices"]) <= 6
    labels = {row["label"] for row in found["channels_left_out"]}
    assert labels >= {"-", ".", "ECG", "VNS", "LOC-ROC", "EKG1-CHIN", "T8-P8"}
