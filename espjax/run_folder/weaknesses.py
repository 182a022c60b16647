"""What weakens a model, in sentences that go wherever it or its result appears.

Tables mark a result with a sentence's first word.
"""

from pathlib import Path, PurePath

from espjax.run_folder.model_card import ModelCard, read_versioned

SHUFFLED = (
    "SHUFFLED LABELS: the labels were shuffled by group, so the model is a control that knows "
    "nothing of seizures."
)
DUPLICATES_DROPPED = (
    "OVERRIDE: with protocol.drop_duplicates, exact copies of test windows were left out of "
    "training instead of stopping the run. EEG that was copied and cut elsewhere may still leak."
)
SAME_PEOPLE = (
    "OVERLAPPING PEOPLE: the starting weights were fitted on other EEG of the same people, "
    "perhaps later EEG. The result does not hold for unseen people, and drift can inflate it."
)


def of_settings(shuffle_labels: bool, drop_duplicates: bool, init_from: str | None) -> list[str]:
    started = (
        f"FINE-TUNED: training began from the weights of the run {PurePath(init_from or '').name}, "
        "so the model has also learnt from that run's data."
    )
    texts = (
        (shuffle_labels, SHUFFLED),
        (drop_duplicates, DUPLICATES_DROPPED),
        (init_from, started),
    )
    return [text for applies, text in texts if applies]


def of_model(run: Path, card: ModelCard) -> list[str]:
    """A card of release 0.1 lists none, so there they come from the run's config."""
    if card.weaknesses is not None:
        return card.weaknesses
    if not (run / "config.json").exists():
        return []
    config = read_versioned(run / "config.json").get("config", {})
    protocol, train = config.get("protocol", {}), config.get("train", {})
    return of_settings(
        protocol.get("shuffle_labels"), protocol.get("drop_duplicates"), train.get("init_from")
    )


def inherited(cautions: list[str]) -> list[str]:
    """Returns what a model takes over from the one that it started from."""
    start = "INHERITED from the starting weights: "
    return [text if text.startswith(start) else start + text for text in cautions]
