"""How revision 1 read labels. Its models hold these names and its runs go on: change nothing."""

import collections
import re
from collections.abc import Sequence

NEW_NAMES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}
_REFERENCES = {"", "LE", "AR", "AV", "AVG", "CAR", "CS2"}
_SCALP = re.compile(r"(?:FP|AF|FC|FT|CP|TP|PO|[FCTPOI])(?:Z|[1-9]|10)")
_NOT_EEG = re.compile(
    r"(?:[A-Z]?(?:ECG|EKG|EOG|EMG)|RESP|SPO2|SAO2|PLET|PULSE|PHOTIC|TRIG|STATUS|EVENT|MARK"
    r"|BURSTS|SUPPR|CHIN|SNORE|THOR|ABD|AIRFLOW|ERGO|GSR).*"
    r"|(?:DC|EXG) ?[0-9]*|DIG .*|STIM?(?: ?[0-9]+)?|MKR?[0-9+]*|HR|IBI|VNS"
    r"|TEMP(?:ERATURE)?(?: .*)?|[LR]OC|LUC|RLC|LUE|[\W_]*"
)


def tidy(label: str) -> str:
    """Returns the label without its case, its `EEG` prefix and its padding."""
    text = re.sub(r" ?- ?", "-", " ".join(label.upper().split()))
    return re.sub(r"^EEG[ _:]+(?=.)", "", text).rstrip(".") or text


def electrodes(label: str) -> tuple[str, str]:
    """Returns the electrode and its reference, which is empty if the label names none."""
    text = tidy(label)
    first, _, second = text.partition("-")
    if not first or not second or "-" in second:
        return text, ""
    return tidy(first), "" if second == "REF" else tidy(second)


def common_reference(labels: Sequence[str]) -> str:
    """Returns the name that most referential channels give their reference."""
    seconds = (electrodes(label)[1] for label in labels if not _is_other_signal(label))
    counts = collections.Counter(name for name in seconds if name in _REFERENCES)
    return max(counts, key=counts.__getitem__, default="")


def canonical_pairs(labels: Sequence[str]) -> list[tuple[str, str]]:
    """Returns `electrodes` for a file's labels, in today's names, less the common reference."""
    pairs = [electrodes(label) for label in labels]
    names = {name for pair in pairs for name in pair}
    renamed: dict[str, str] = {}
    # An implanted strip may count its contacts T1 to T8, or 01 to 16.
    if not any(old in names and new in names for old, new in NEW_NAMES.items()):
        renamed |= NEW_NAMES
    if "03" not in names and any(map(_SCALP.fullmatch, names)):
        renamed |= {typo: f"O{typo[1]}" for typo in ("01", "02") if f"O{typo[1]}" not in names}
    if reference := common_reference(labels):
        renamed |= {reference: "", "": "REF"}
    return [(renamed.get(first, first), renamed.get(second, second)) for first, second in pairs]


def canonical_names(labels: Sequence[str]) -> tuple[str, ...]:
    """Returns one file's labels as espjax spells them: `EEG T3-REF` is `T7`."""
    return tuple(
        f"{first}-{second}" if second else first for first, second in canonical_pairs(labels)
    )


def claims_eeg(label: str) -> bool:
    """Tells whether the label itself says so, by its prefix or by naming a scalp electrode."""
    named = label.upper().startswith("EEG") or _SCALP.fullmatch(electrodes(label)[0])
    return bool(named) and not _is_other_signal(label)


def may_be_eeg(labels: Sequence[str]) -> list[bool]:
    """Tells which of one file's channels are EEG, as far as their labels show."""
    firsts = [first for first, _ in canonical_pairs(labels)]
    scalp = [bool(_SCALP.fullmatch(first)) for first in firsts]
    prefixed = [label.upper().startswith("EEG") for label in labels]
    any_prefixed, mostly_scalp = any(prefixed), 2 * sum(scalp) > len(labels)
    return [
        not _is_other_signal(label)
        and (on_scalp or has_prefix or not any_prefixed)
        # Amplifiers give their unused inputs a bare number.
        and not (mostly_scalp and first.isdigit())
        for label, first, on_scalp, has_prefix in zip(labels, firsts, scalp, prefixed, strict=True)
    ]


def _is_other_signal(label: str) -> bool:
    return bool(_NOT_EEG.fullmatch(electrodes(label)[0]))
