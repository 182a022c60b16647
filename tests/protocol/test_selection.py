import pytest

from espjax.errors import InputError
from tests.fixtures.timelines import ordinary, planned

PEOPLE = [ordinary(name) for name in ("chb01", "chb02", "chb03")]


def test_a_subject_that_is_left_out_is_named():
    cohort = planned(*PEOPLE, data__without="chb02")[0].cohort
    assert [subject.id for subject in cohort.subjects] == ["chb01", "chb03"]
    assert [(item.path, item.reason) for item in cohort.skipped] == [
        ("chb02", "left out by data.without")
    ]
    assert not cohort.notices


@pytest.mark.parametrize("typo", ["chb2", "CHB02"])
def test_a_mistyped_subject_to_leave_out_is_not_passed_over_in_silence(typo):
    cohort = planned(*PEOPLE, data__without=typo)[0].cohort
    assert len(cohort.subjects) == 3
    assert f"no effect on {typo}" in cohort.notices[0]


def test_a_configs_own_cases_need_no_word_on_another_dataset():
    assert not planned(ordinary("anna"), data__without="chb12,chb13")[0].cohort.notices


def test_a_mistyped_subject_to_keep_is_refused():
    with pytest.raises(InputError, match=r"no subject chb2\. .* chb01, chb02, chb03"):
        planned(*PEOPLE, data__subjects="chb2")
