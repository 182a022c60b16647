"""The opening answers and the methods paragraph say what the data and the settings say."""

import dataclasses
import html

import numpy as np
import pytest

import espjax
from espjax.evaluation.controls import Design
from espjax.evaluation.metrics import evaluate
from espjax.evaluation.predictions import Predictions
from espjax.report.answers import answers, subject_outcomes
from tests.fixtures.predictions import USUAL, alarms_at, noisy_model, seizures_at
from tests.fixtures.runs import brief, write_lab


def answered(table, seizures, **marks):
    metrics = evaluate(table, seizures, USUAL, **marks)
    return answers(metrics, subject_outcomes(metrics, table))


def test_the_cost_of_four_alarms_in_two_days():
    table = alarms_at([19000, 50000, 90000, 130000], [(0, 172800)], window=100)
    _, whom, ignorance, cost = answered(table, {("a", ""): seizures_at(20000, 160000)})
    assert cost.short == "1.5 false alarms a day"
    assert "5% of the time, or 1.2 h a day. True alarms: 1 of 4." in cost.text
    assert (ignorance.short, whom.short) == ("50% against 5%", "Not known")


@pytest.fixture(scope="module")
def ward():
    """The model works for ann alone, and cy has one seizure."""
    onsets = seizures_at(20000, 47000, 101000, 133000, 190000, 236000)
    seizures = {("ann", ""): onsets, ("bo", ""): onsets, ("cy", ""): onsets[:1]}
    parts = [
        noisy_model({key: [(0, 250000)]}, seizures, effect=4 * (key[0] == "ann"), window=60, seed=n)
        for n, key in enumerate(seizures)
    ]
    return Predictions.concatenate(parts), seizures


def test_it_names_only_those_for_whom_it_works(ward):
    whom = answered(*ward)[1]
    assert whom.short == "Shown for 1 of 3"
    assert "better than chance for ann. " in whom.text
    assert "For 1 there is too little data" in whom.text


def test_a_success_under_a_caution_gets_no_plain_yes(ward):
    table, seizures = ward[0].select(ward[0].subject == "ann"), ward[1]
    metrics = evaluate(table, {("ann", ""): seizures["ann", ""]}, USUAL)
    assert answers(metrics, {})[0].short == "Yes, on this data"
    assert "Yes" not in answers(metrics | {"weaknesses": ["Shuffled."]}, {})[0].short


def test_a_split_that_cannot_show_a_success_claims_none(ward):
    table, seizures = ward
    design = dataclasses.replace(Design.of_table(table, seizures), split="seizure")
    works, whom, *_ = answered(table, seizures, design=design)
    assert works.short == whom.short == "This split cannot say"
    assert [answer.short for answer in answered(table, None, leaky=True)] == [works.short]


def test_perfect_clips_of_too_few_groups_show_nothing_for_their_subject():
    def clips(subject, count):
        label = np.arange(2 * count) % 2
        names = [f"{subject}{number}" for number in range(2 * count)]
        risk = 0.1 + 0.8 * label
        return Predictions.of(
            subject=subject,
            recording=names,
            start=0 * label,
            duration=10,
            label=label,
            probability=risk,
        )

    table = Predictions.concatenate([clips("many", 30), clips("few", 4)])
    metrics = evaluate(table, None, USUAL)
    assert subject_outcomes(metrics, table) == {"many": "better", "few": "too_few"}
    assert answered(table, None)[3].short == "Not known"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "changes", "said", "unsaid"),
    [
        (
            "band_power",
            {
                "train__solver": "gradient",
                "train__learning_rate": 0.037,
                "train__optimizer": "adam",
                "train__select_by": "auc",
            },
            ["Adam (peak learning rate 0.037", "batches of 10", "best validation AUC", "Platt"],
            ["weight decay", "ridge"],
        ),
        (
            "band_power",
            {"train__solver": "convex", "train__l1_share": 0.5, "alarms__budget": 7.0},
            ["elastic-net penalty (L1 share 0.5)", "within 7 interictal false alarms"],
            ["epoch", "Youden"],
        ),
        ("forecast", {}, ["from the past only", "not recalibrated"], ["Platt", "epoch"]),
    ],
)
def test_the_methods_describe_the_fit_that_was_made(tmp_path, name, changes, said, unsaid):
    lab = write_lab(tmp_path / "lab", subjects=("x", "y"))
    config = brief(lab, name, final_model=False, data__channels="C4", **changes)
    espjax.train_and_evaluate(config, tmp_path / "run")
    page = html.unescape((tmp_path / "run/report.html").read_text())
    assert "18 of 18 recordings (not among the channels in use): C3." in page
    text = page.partition('id="methods"')[2]
    common = ["EEG from 2 subjects, with 6 seizures", "was C4.", "Welch", "ended 10 s before"]
    assert [words for words in said + common if words not in text] == []
    assert [words for words in unsaid if words in text] == []
