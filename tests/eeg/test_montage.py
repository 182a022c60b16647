import numpy as np
import pytest

from espjax.eeg.labels import canonical_names
from espjax.eeg.montage import MONTAGES, derivation, derive
from espjax.errors import InputError
from tests.fixtures.coded import ELECTRODES, coded

TIMES = np.arange(50) / 100


@pytest.mark.parametrize(
    ("labels", "names"),
    [
        (["EEG FP1-REF", "EEG T3-REF"], ("FP1", "T7")),
        (["EEG Fp1-LE", "EEG T6-LE"], ("FP1", "P8")),
        (["P8-CS2", "Fc5.-CS2"], ("P8", "FC5")),
        (["P3", "01", "Cz.."], ("P3", "O1", "CZ")),
        (["Fp1 - T3", "EEG Fpz-Cz"], ("FP1-T7", "FPZ-CZ")),
        (["01", "02", "03"], ("01", "02", "03")),
    ],
)
def test_canonical_names(labels, names):
    assert canonical_names(labels) == names


@pytest.mark.parametrize(
    "labels",
    [[f"EEG {name}-REF" for name in ELECTRODES[::-1]], MONTAGES["chbmit23"]],
    ids=["referential", "bipolar"],
)
def test_montage_from_any_reference(labels):
    stored = np.array([coded(label, TIMES) for label in labels])
    wanted = [*MONTAGES["chbmit23"], "F7-FP1", "T3-C3", "FP1-O2"]
    expected = [coded(name, TIMES) for name in wanted]
    np.testing.assert_allclose(derive(derivation(labels, wanted), stored), expected, atol=1e-3)


def test_a_stored_channel_is_preferred_to_its_reverse_and_to_a_chain():
    matrix = derivation(["A-B", "B-C", "C-A", "EEG A-C"], ["A-C", "C-B"])
    np.testing.assert_array_equal(matrix, [[0, 0, 0, 1], [0, -1, 0, 0]])


def test_contacts_t3_and_t7_of_an_implant_stay_apart():
    labels = [f"T{number}" for number in range(1, 9)]
    assert canonical_names(labels) == tuple(labels)
    np.testing.assert_array_equal(derivation(labels, ["T3", "T7"]), np.eye(8)[[2, 6]])


@pytest.mark.parametrize(
    ("labels", "wanted", "cause"),
    [
        (["P8-CS2", "O2-CS2"], "T8-P8", "no T8"),
        (["C3-REF", "F3-REF", "C4-LE"], "C3-C4", "no channels that join"),
        (["C3-LE", "C4-LE"], "C3-AVG", "no AVG"),
        (MONTAGES["bipolar18"], "C3-CZ", "no channels that join"),
        (MONTAGES["bipolar18"], "FP1", "no channels that join"),
    ],
)
def test_what_cannot_be_derived_is_named(labels, wanted, cause):
    with pytest.raises(InputError, match=f"cannot derive {wanted}: it has {cause}"):
        derivation(labels, [wanted])


def test_a_nan_reaches_only_the_channels_that_use_it():
    derived = derive(derivation("ABC", ["A-B", "B-C"]), np.array([[5.0], [2.0], [np.nan]]))
    np.testing.assert_array_equal(derived, [[3], [np.nan]])
