"""Label sets in the shape of clinics' exports."""

import logging

import numpy as np
import pytest

from espjax.eeg import released_labels
from espjax.eeg.channels import MOST_CHANNELS
from espjax.eeg.montage import derivation
from espjax.eeg.read import open_file, read_eeg
from espjax.eeg.stored import ArraySignal
from espjax.errors import InputError
from tests.fixtures.edf import write_edf

SCALP = "Fp1,Fp2,F3,F4,C3,C4,P3,P4,O1,O2,F7,F8,T3,T4,T5,T6,Fz,Cz,Pz"
NAMES = "FP1,FP2,F3,F4,C3,C4,P3,P4,O1,O2,F7,F8,T7,T8,P7,P8,FZ,CZ,PZ"


def each(pattern, names):
    names = names.split(",") if isinstance(names, str) else names
    return ",".join(pattern.format(name) for name in names)


def written(tmp_path, labels):
    """Row n holds n + 1 microvolts, so a sample tells which channel it came from."""
    labels = labels.split(",")
    samples = [np.full(64, row + 1.0) for row in range(len(labels))]
    return write_edf(tmp_path / "a.edf", labels, 1, rate=64, microvolts=samples)


def levels(path, channels=None):
    eeg = read_eeg(path, channels)
    return dict(zip(eeg.channels, np.round(eeg.microvolts[:, 0], 2).tolist(), strict=True))


def test_depth_contacts_with_eeg_and_pol_prefixes(tmp_path):
    labels = f"EEG A1-Ref,EEG A2-Ref,{each('POL A{}', range(3, 9))},{each('POL B{}', range(1, 9))}"
    path = written(tmp_path, labels)
    names = [f"{electrode}{number}" for electrode in "AB" for number in range(1, 9)]
    assert levels(path) == {name: row + 1 for row, name in enumerate(names)}
    assert levels(path, ["A2-A3", "B8-A1"]) == {"A2-A3": -1, "B8-A1": 15}


def test_seeg_and_ecog_beside_one_scalp_electrode_as_mne_exports_them(tmp_path):
    path = written(tmp_path, "sEEG A1,sEEG A2,sEEG A3,ECoG G1,ECoG G2,EEG Fz")
    assert levels(path) == {"A1": 1, "A2": 2, "A3": 3, "G1": 4, "G2": 5, "FZ": 6}


@pytest.mark.parametrize(
    "spelling",
    [
        "POL {}",
        "{}:Ref",
        "{}_Ref",
        "{} Ref",
        "{}/REF",
        "{}.Ref",
        "EEG {}_AVG",
        "EEG-{}",
        "EEG{}",
        "EEG{}_Ref",
        "POL {}-Ref",
        "{} (Ref)",
        "{}-Reference",
        "{}\xa0-\xa0Ref",
        "{}:G2",
        "EEG {}-G2",
        "{}_A1",
        "{}-Org",
        "{}-Ref-0",
        "{} LE",
    ],
)
def test_pol_prefix_or_another_spelling_of_the_reference_still_gives_a_montage(tmp_path, spelling):
    path = written(tmp_path, each(spelling, "Fp1,Cz,F7,T3"))
    assert levels(path, ["FP1-F7", "F7-T7"]) == {"FP1-F7": -2, "F7-T7": -1}


@pytest.mark.parametrize("label", ["Fp1_F7", "Fp1:F7", "Fp1\u2013F7", "EEG Fp1 F7", "FP1-F7-0"])
def test_spellings_of_a_bipolar_channel(label):
    assert derivation([label], ["F7-FP1"]).tolist() == [[-1]]


NIHON_KOHDEN_OTHERS = each(
    "POL {}", "E,PG1,PG2,X1,X2,X3,X4,SpO2,EtCO2,DC03,DC04,Pulse,CO2Wave,$A1,$A2,EKG1,BN1"
)
DEPTH = each("T{}", range(1, 7)) + "," + each("H{}", range(1, 7))
EXPORTS = {
    "Nihon Kohden, scalp": (
        each("EEG {}-Ref", SCALP + ",A1") + ",POL T1,POL T2",
        NAMES + ",A1,T1,T2",
        NIHON_KOHDEN_OTHERS,
    ),
    "Nihon Kohden, depth": (
        "POL C1,POL C2,EEG C3-Ref,EEG C4-Ref,POL C5,POL A'1,POL A'2,POL A'3,POL X1,POL G01",
        "C1,C2,C3,C4,C5,A'1,A'2,A'3,X1,G01",
        "POL E,POL DC10,POL $A1,POL EKG1,POL LEMG1,POL 0V,POL Mark1",
    ),
    "Natus": (SCALP, NAMES, "ECGL,LOC,CHIN1,X1,X2,X3,AUX1,DC1,OSAT,PR,Pleth,TRIG,Event,Ref,33"),
    "Micromed": (
        each("EEG {}-G2", "Fp1,T3,Ft10"),
        "FP1-G2,T7-G2,FT10-G2",
        "ECG1+,EEG MKR+ MKR-,PNG1+,thor+,PULS+,BEAT+,SpO2+,EEG EOGI",
    ),
    "TUH": (
        each("EEG {}-REF", SCALP + ",T1,T2,SP1"),
        NAMES + ",T1,T2,SP1",
        "EEG EKG1-REF,EEG EKG-Ref,EEG ECG1,PHOTIC-REF,EEG 26-REF,IBI,BURSTS,SUPPR,A,-",
    ),
    "MNE": ("sEEG LA1,DBS L1,EEG Cz", "LA1,L1,CZ", "STIM STI 014,MISC 1,EOG l,ECG I,Status,RESP r"),
    "contacts T1 to T6 are not the scalp's T7 and P7": (DEPTH, DEPTH, "EEG DC01-Ref,L EOG,sEMG"),
    "contacts that begin like other signals": ("LOC1,LOC2,PR1,HR1", "LOC1,LOC2,PR1,HR1", "Mark"),
    "too few contacts for a row": ("EEG LA1,LA2,POL B1", "LA1,LA2,B1", "POL X1,LA1-ECG"),
    "heart, DC and triggers that are called sEEG": (
        "sEEG DCG1,sEEG PULV1",
        "DCG1,PULV1",
        each("sEEG {}", "E.C.G.,Cardio,Lead II,D.C. 1,DC_01,DC in,STI_014,TRG,Sync In,Digital"),
    ),
    "a depth C3 beside the scalp's": ("EEG C3,sEEG C3,sEEG C2", "C3,SEEG C3,C2", "Photic"),
}


@pytest.mark.parametrize("export", EXPORTS)
def test_the_eeg_is_used_and_the_rest_is_named_in_the_log(tmp_path, caplog, export):
    eeg, names, others = EXPORTS[export]
    path = written(tmp_path, f"{eeg},{others}")
    assert levels(path) == {name: row + 1 for row, name in enumerate(names.split(","))}
    assert [label for label, _ in open_file(path).parts[0][1].left_out()] == others.split(",")
    (record,) = caplog.records
    assert record.levelno == logging.WARNING
    assert all(label in record.getMessage() for label in others.split(","))


@pytest.mark.parametrize("export", EXPORTS)
def test_a_released_model_finds_the_same_samples_under_the_names_that_it_holds(tmp_path, export):
    eeg, _, others = EXPORTS[export]
    labels = f"{eeg},{others}".split(",")
    then = zip(
        released_labels.canonical_names(labels), released_labels.may_be_eeg(labels), strict=True
    )
    held = {name: row + 1 for row, (name, was_eeg) in enumerate(then) if was_eeg}
    path = written(tmp_path, ",".join(labels))
    assert levels(path, list(held)) == held
    assert open_file(path).parts[0][1].as_released().channels == tuple(held)


def test_one_electrode_against_two_references_gives_two_channels(tmp_path):
    assert levels(written(tmp_path, "Fp1-LE,F7-LE,Fp1")) == {"FP1": 1, "F7": 2, "FP1-REF": 3}


def test_leading_zeros_and_primes():
    labels = ["LA01", "LA02", "LA\u203201", "LA 10"]
    assert derivation(labels, ["LA1", "LA'1", "LA1'", "LA10"]).argmax(1).tolist() == [0, 2, 2, 3]
    with pytest.raises(InputError, match="no LA'2"):
        derivation(labels, ["LA'2"])


@pytest.mark.parametrize("wanted", [["T3", "T7"], ["T7"], ["T2-T7"]])
def test_a_missing_contact_t7_is_not_filled_with_t3(wanted):
    with pytest.raises(InputError, match="no T7"):
        derivation(DEPTH.split(","), wanted)


def test_a_stated_type_decides_except_for_heart_dc_and_triggers(tmp_path):
    labels, types = ["C3", "EXG1", "C4", "EKG", "DC1"], ["eog", "eeg", None, "seeg", "ecog"]
    signal = ArraySignal(tmp_path, labels, 100, 100, list, types=types)
    assert signal.channels == ("EXG1", "C4")
    assert dict(signal.left_out()) == {
        "C3": "not EEG: its stated type is EOG",
        "EKG": "not EEG: heart",
        "DC1": "not EEG: a DC input",
    }


def test_the_limit_on_channels(tmp_path):
    labels = [f"G{number}" for number in range(MOST_CHANNELS + 1)]
    assert len(read_eeg(write_edf(tmp_path / "a.edf", labels[1:], 1, rate=64)).channels) == 2048
    with pytest.raises(InputError, match=r"b\.edf: has 2,049 channels.* Export"):
        read_eeg(write_edf(tmp_path / "b.edf", labels, 1, rate=64))
    with pytest.raises(InputError, match="has 2,049 channels"):
        ArraySignal(tmp_path, labels, 100, 100, list)
