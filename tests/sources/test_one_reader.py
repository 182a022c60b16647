"""A drawn timeline gives its own seizures to every command, in every format and form of table."""

import json
import logging
import types

import numpy as np
import pytest

from espjax.cli import main
from espjax.core.layout import Layout
from espjax.core.timing import resolve_timing
from espjax.errors import InputError
from espjax.evaluation.scoring import score_tables
from espjax.evaluation.tables import prediction_rows
from espjax.files.conventions import Conventions, applied
from espjax.files.tables import write_table
from espjax.inference.files import seizures_so_far, windows_in
from tests.fixtures import true_times
from tests.fixtures.sources import write_text
from tests.fixtures.true_times import FORMS, RECORDERS, Truth, table_text

# All that reading files asks of a model.
CARD = types.SimpleNamespace(
    layout=Layout(("FP1", "F7"), 200.0, 2000),
    timing=resolve_timing({}),
    **dict.fromkeys(("subject", "data_rate", "clips")),
)
REPEATED_HOUR = "twice, as they went back"
DATED = [
    header for header in FORMS if "file" not in header.lower() and header != "subject,onset,end"
]


class Ward:
    """Each command gives its seizures or its refusal, and all else that it said."""

    def __init__(self, home, truth, recorder, capsys, caplog, zone=True):
        self.home, self.truth, self._capsys, self._caplog = home, truth, capsys, caplog
        self._given = {"timezone": truth.zone} if zone else {}
        true_times.write_recordings(home / "eeg/anna", truth, recorder)
        true_times.write_features(home / "features/anna/features.csv", truth)
        with applied(Conventions.of(self._given)):
            self._found = windows_in([home / "eeg/anna"], CARD, None)
        windows = self._found.windows
        write_table(home / "p.csv", *prediction_rows(windows.scored(np.full(len(windows), 0.1))))

    def read(self, text, commands=("inspect", "features", "score", "predict")):
        for folder in ("eeg", "features"):
            write_text(self.home / folder / "seizures.csv", text)
        for command in commands:
            self._caplog.clear()
            try:
                seizures, said = getattr(self, command)()
            except InputError as error:
                seizures, said = None, str(error)
            yield command, seizures and rounded(seizures), said + self._caplog.text

    def inspect(self, folder="eeg"):
        return inspected(self.home / folder, self._capsys, **self._given)

    def features(self):
        return self.inspect("features")

    def score(self):
        table = self.home / "eeg/seizures.csv"
        scored = score_tables(self.home / "p.csv", table, {}, conventions=self._given)
        return [(s.onset, s.end) for own in scored.seizures.values() for s in own], ""

    def predict(self):
        with applied(Conventions.of(self._given)):
            (diary,) = seizures_so_far([self.home / "eeg/anna"], None, self._found, CARD).values()
        return [(s.onset, s.end) for s in diary.seizures], ""


def inspected(folder, capsys, **given):
    capsys.readouterr()
    flags = [f"--config.data.{key}={value}" for key, value in given.items()]
    code = main(["inspect", str(folder), "--json", *flags])
    out, err = capsys.readouterr()
    if code:
        raise InputError(err)
    found = json.loads(out)
    seizures = [(row["onset_seconds"], row["end_seconds"]) for row in found["seizures"]]
    return seizures, json.dumps([found["notices"], found["skipped"]])


def rounded(seizures):
    return [(round(onset, 3), round(end, 3)) for onset, end in seizures]


@pytest.fixture(autouse=True)
def _notices(caplog):
    caplog.set_level(logging.WARNING, "espjax")


@pytest.mark.parametrize("recorder", [name for name in RECORDERS if name != "eeglab"])
@pytest.mark.parametrize("night", range(3))
def test_every_command_finds_the_true_seizures(recorder, night, tmp_path, capsys, caplog):
    truth = Truth.drawn(3 * list(RECORDERS).index(recorder) + night)
    ward = Ward(tmp_path, truth, recorder, capsys, caplog)
    # A recorder's clock that went back does not say which pass of the hour its first file is in.
    assert truth.local(0).fold == 0
    for header in FORMS:
        for command, seizures, said in ward.read(table_text(header, truth)):
            if "stored" in header and command in ("features", "score"):
                assert "whose pauses are not known here" in said
            elif night == 1 and header.startswith(("patient", "Date,")):
                assert (seizures, REPEATED_HOUR in said) == (None, True), (header, command, said)
            else:
                assert seizures == truth.seizures, (header, command, said)


@pytest.mark.parametrize("recorder", ["edf", "brainvision", "fif"])
@pytest.mark.parametrize("seed", [30, 32, 33])
def test_without_the_zone_no_seizure_moves_in_silence(recorder, seed, tmp_path, capsys, caplog):
    truth = Truth.drawn(seed)
    ward = Ward(tmp_path, truth, recorder, capsys, caplog, zone=False)
    for header in DATED:
        for command, seizures, said in ward.read(
            table_text(header, truth), ["inspect", "features"]
        ):
            assert seizures == truth.seizures or "data.timezone" in said, (header, command)


@pytest.mark.parametrize("recorder", RECORDERS)
def test_a_mark_lands_alike_from_the_file_and_from_a_sidecar(recorder, tmp_path, capsys):
    truth = Truth.drawn(40 + list(RECORDERS).index(recorder))
    for name, marked, has_events in (
        ("own", True, False),
        ("both", True, True),
        ("tsv", False, True),
    ):
        subject = tmp_path / name / "sub-1"
        true_times.write_recordings(subject / "eeg", truth, recorder, marked)
        true_times.write_sidecars(subject, truth)
        for path in subject.glob("eeg/*_events.tsv") if not has_events else ():
            path.unlink()
        seizures, said = inspected(subject.parent, capsys, timezone=truth.zone)
        assert rounded(seizures) == truth.seizures, (name, said)


# A column, and which of the three seizures are left if it is understood.
EXTRA_COLUMNS = [
    (["Reviewer", "AB", "CD", "AB"], None),
    (["Unnamed: 0", 0, 1, 2], None),
    (["Severity", 3, 1, 2], None),
    (["Asleep", "yes", "no", "no"], None),
    (["Notes", "in bed", "seizure after lunch", ""], None),
    (["Unit", "ICU", "EMU", "EMU"], None),
    (["Postictal duration", 40, 10, 600], None),
    (["Is seizure", "TRUE", "FALSE", "TRUE"], [0, 2]),
    (["Confirmed", "yes", "yes", "no"], [0, 1]),
    (["Artefact", "x", "", ""], [1, 2]),
    (["Label", 1, 0, 1], [0, 2]),
    (["Description", "seizure", "eyes closed", "Seizure"], [0, 2]),
    (["Event type", "focal", "artifact", "possible seizure"], [0]),
    (["Echt", "ja", "nein", "ja"], "refused"),
    (["ok", 1, 1, 0], "refused"),
    (["Notes", "", "not a seizure", ""], "refused"),
    (["Comment", "", "probably artefact", ""], "refused"),
    (["Certainty", "definite", "possible", "definite"], "refused"),
    (["Ereignis", "Anfall", "Augen zu", "Anfall"], "refused"),
    (["Einheit", "min", "min", "min"], "refused"),
    (["Clock drift", 0, 40, 80], "refused"),
    (["ms", 250, 0, 500], "refused"),
    (["Number of seizures", 1, 3, 1], "refused"),
]


@pytest.mark.parametrize("header", [next(iter(FORMS)), "subject,onset,end", "patient,start,stop"])
def test_an_extra_column_is_named_understood_or_refused(header, tmp_path, capsys, caplog):
    truth = Truth.drawn(50)
    ward = Ward(tmp_path, truth, "edf", capsys, caplog)
    for extra, kept in EXTRA_COLUMNS:
        for command, seizures, said in ward.read(table_text(header, truth, extra)):
            where = (extra, command, said)
            if kept == "refused":
                assert seizures is None, where
                assert f"--config.data.columns={extra[0]}=ignore" in said, where
            elif kept is None:
                assert seizures == truth.seizures, where
                assert f"not used: '{extra[0]}" in said, where
            else:
                assert seizures == [truth.seizures[at] for at in kept], where
                assert all(f"line {at + 2}" in said for at in {0, 1, 2} - {*kept}), where
