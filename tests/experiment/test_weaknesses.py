"""What weakens a result is stated wherever the result or its model appears."""

import json
import shutil

import pytest

import espjax
from espjax import cli
from espjax.inference.export import metadata
from tests.fixtures.runs import brief, command, write_lab

pytestmark = pytest.mark.slow

QUICK = {"train__solver": "convex", "train__epochs": 1, "train__batch_size": 32}


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    """Two runs to start from: one on other EEG of the lab's person, one on a stranger's."""
    root = tmp_path_factory.mktemp("sources")
    for who, shuffled in (("a", False), ("z", True)):
        data = write_lab(root / f"lab-{who}", subjects=[who], seed=5)
        changes = {"protocol__split": "seizure", "protocol__shuffle_labels": shuffled}
        espjax.train_and_evaluate(brief(data, **QUICK, **changes), root / who)
    return root


@pytest.mark.parametrize(
    ("changes", "stated", "unstated"),
    [
        ({"protocol__shuffle_labels": True}, ["SHUFFLED LABELS"], "FINE-TUNED"),
        ({"protocol__drop_duplicates": True}, ["OVERRIDE"], "SHUFFLED"),
        ({"train__init_from": "a"}, ["FINE-TUNED", "OVERLAPPING PEOPLE"], "INHERITED"),
        ({"train__init_from": "z"}, ["FINE-TUNED", "INHERITED", "SHUFFLED LABELS"], "OVERLAPPING"),
    ],
)
def test_init_from_and_shuffle_labels_are_stated_wherever_the_result_appears(
    changes, stated, unstated, sources, lab, tmp_path, monkeypatch, capsys, caplog
):
    monkeypatch.chdir(sources)
    flags = command(lab, tmp_path, **QUICK, **changes)[1:]

    def said(*words):
        assert cli.main(list(map(str, words))) == 0
        return capsys.readouterr()

    places = {"the benchmark's table": said("benchmark", *flags).out}
    (run,) = tmp_path.glob("band_power-*")
    places["the summary"] = said("train", *flags, f"--workdir={run}").out
    places["predict"] = said("predict", run, lab / "a/a_00.edf").err
    places["score"] = said("score", run / "predictions.csv").out
    caplog.clear()
    card = espjax.load_predictor(run).card
    places |= {"load_predictor": caplog.text, "an export": str(metadata(card)["cautions"])}
    for name in ("metrics.json", "final/pooled/model.json", "folds/1/model.json"):
        places[name] = str(json.loads((run / name).read_text())["weaknesses"])
    page = (run / "report.html").read_text()
    places["the report's head"] = page.partition("</header>")[0]
    places["the methods"] = page.partition('id="methods"')[2].partition("</p>")[0]
    for place, text in places.items():
        assert all(words in text for words in stated), place
        assert unstated not in text, place
    assert stated[0].split()[0] in (tmp_path / "results.csv").read_text()


def test_a_card_of_the_first_release_gets_its_caution_from_the_config(sources, tmp_path):
    run = shutil.copytree(sources / "z", tmp_path / "run")
    card = json.loads((file := run / "final/pooled/model.json").read_text())
    del card["weaknesses"]
    file.write_text(json.dumps(card))
    assert "SHUFFLED LABELS" in espjax.load_predictor(run).card.cautions()[0]
    assert not espjax.load_predictor(sources / "a").card.cautions()
