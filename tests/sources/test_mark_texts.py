"""The texts are model-labelled, in the manner of clinics' exports."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from espjax.errors import InputError
from espjax.sources.marks.meaning import Meaning, Vocabulary, meaning_of

STARTS = {Meaning.SEIZURE, Meaning.ONGOING, Meaning.BARE_ONSET}
ENDS = {Meaning.END, Meaning.BARE_OFFSET, Meaning.BARE_END}
DOUBTS = {Meaning.HEDGED, Meaning.UNCLEAR, Meaning.SUSPECT, Meaning.KIND}
OTHERS = {Meaning.DENIED, Meaning.ROUTINE}

TEXTS = [
    (
        STARTS,
        """Seizure|SZ|sz#3|Sz1|SZ_START|SeizureOnset|seizureonset|sz_foc_ia|sz_gen_m_tonicClonic|fnsz|
        focal non-motor seizure|seizure, no clinical signs|Seizure without aura|Seizure no. 3|
        Seizure onset over left temporal|nonconvulsive seizure|subclinical sz (asleep)|GTCS|
        EEG onset|onset|Clinical onset|ictal build-up|ictal onset F7-T3|pt seizing|Comment/Seizure|
        seizure with head version, nurse in room|Seizure from sleep|status epilepticus|
        Anfall|Anfallsbeginn|epileptischer Anfall|Crise|Début de crise|crisis focal|Inizio crisi|
        aanval|nöbet|Приступ|发作开始|癫痫发作|発作|발작|Seizure, not responsive""",
    ),
    (
        ENDS,
        """Seizure end|sz offset|seizure over|Seizure 2: end|End of seizure|sz_end|SZ OFF|offset|
        Clinical seizure end|EEG end|seizure stopped|Anfallsende|Fin de crise|fine crisi|发作结束|
        конец приступа|発作終了""",
    ),
    (
        DOUBTS,
        """seizure?|?sz|sz_foc?|possible seizure|prob. sz|r/o seizure|Seizure button pressed|
        seizure precautions|Seizure Detection|mother reports seizure at home|seizure vs artifact|
        seizure (false detection)|seizure, no EEG correlate|post-ictal|postictal slowing|preictal|
        aura|Patient Event|push button|tonic posturing|left temporal onset|UEO|seizrue|
        seizures diary|
        lorazepam 2 mg|V.a. Anfall|crise possible|疑似发作|no response during seizure|
        not sure if seizure|1 h before seizure|seizure? no|seizure ruled out|sz alarm|
        seizure: not real|seizure, denied|ictal SPECT injection|crisis de ansiedad""",
    ),
    (
        OTHERS,
        """no seizure|No seizures seen|not a seizure|non-seizure|seizure-free|sz_free|interictal|
        inter-ictal spikes|psychogenic seizure|PNES|non-epileptic seizure|kein Anfall|anfallsfrei|
        pas de crise|无发作|anti-seizure medication given|normal|baseline|muscle artifact|bckg|
        Eyes closed|sleep onset|DC offset|Recording starts|focal slowing|Photic 10 Hz|
        seizure: no""",
    ),
    ({Meaning.UNKNOWN}, "EV7|Marker 3|dinner|Start|n/a|42"),
]


@pytest.mark.parametrize(
    ("meanings", "texts"), TEXTS, ids=["starts", "ends", "doubts", "others", "rest"]
)
def test_what_clinics_type(meanings, texts):
    read = {text.strip(): meaning_of(text.strip()) for text in texts.split("|")}
    assert {text: meaning for text, meaning in read.items() if meaning not in meanings} == {}


@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(st.text(max_size=20), st.text(max_size=20))
def test_a_text_with_the_word_seizure_is_never_taken_for_something_else(before, after):
    meaning = meaning_of(f"{before} seizure {after}")
    assert meaning in {*STARTS, *ENDS, *DOUBTS, Meaning.DENIED}


def test_a_labs_own_labels():
    own = Vocabulary("EV, S1..S2, Attaque*, typo", "Seizure (auto), onset")
    expected = {
        "ev": Meaning.SEIZURE,
        "EV 2 end": Meaning.END,
        "no EV": Meaning.DENIED,
        "EV?": Meaning.HEDGED,
        "level": Meaning.UNKNOWN,
        "S1": Meaning.SEIZURE,
        "S2": Meaning.END,
        "S12": Meaning.UNKNOWN,
        "attaque nocturne": Meaning.SEIZURE,
        "Attaque: fin": Meaning.END,
        "seizure (auto)": Meaning.DECLARED_OTHER,
        "onset": Meaning.DECLARED_OTHER,
        "Seizure": Meaning.SEIZURE,
    }
    assert {text: own.meaning(text) for text in expected} == expected
    assert list(own.unmatched) == ["typo"]
    with pytest.raises(InputError, match=r"ONSET\.\.END"):
        Vocabulary("S1..")
