"""What a channel's label says: its kind, its electrode and its reference."""

import collections
import functools
import re
from collections.abc import Collection, Iterable, Sequence

NEW_NAMES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}
EARS = frozenset({"A1", "A2", "M1", "M2"})
SCALP = re.compile(r"(?:FP|AF|FC|FT|CP|TP|PO|[FCTPOI])(?:Z|[1-9]|10)")

# Nihon Kohden writes POL before every input that is not at its default 10-20 place.
_PREFIX = re.compile(rf"(S?EEG|IEEG|ECOG|DBS|POL)(?:[ _:]+(?=.)|-?(?={SCALP.pattern}(?![0-9A-Z])))")
_CONTACT = re.compile(r"(.*?[^0-9 _])[ _]?([0-9]{1,4})('?)")
_COMMON_REFERENCES = {"", "LE", "AR", "AV", "AVG", "CAR", "CS2"}
_REFERENCE = r"REF(?:ERENCE|[0-9])?|LE|AR|AV[EGR]?|AVERAGE|CAR|CS2|ORG|COM"
_PAIRS = [
    re.compile(pattern)
    for pattern in (
        # MNE numbers the copies of a name: T8-P8-0.
        rf"({SCALP.pattern})-({SCALP.pattern}|{_REFERENCE})-[0-9]",
        r"([^-]+)-([^-]+)",
        rf"(.*[0-9Z'])(?: ?[:_/.] ?| )\(?({_REFERENCE})\)?",
        rf"({SCALP.pattern})(?: ?[_/] ?| )({SCALP.pattern}|[AMG][12]|A1A2)",
        r"([^:]*[0-9Z]) ?: ?([A-Z][^:]*[0-9Z])",
    )
]
HEART = "not EEG: heart"
# Exporters call every channel EEG unless they are told otherwise, so these hold against any type.
NEVER_EEG = {
    HEART: r".*E\.?[CK]\.?G.*|(?:HEART|HERZ|CARDI|PULS|BEAT).*|HR|IBI|LEAD I{1,3}",
    "not EEG: eyes": r".*EOG.*|[LR]OC|LUC|RLC|LUE|[HV]EO[LRU]?|EYE.*",
    "not EEG: muscle": r".*EMG.*|CHIN.*",
    "not EEG: a DC input": r"D\.?C\.?(?:[0-9]*[+-]?|[ _].*)",
    "not EEG: a trigger or marker": r"(?:PHOTIC|TRIG|STATUS|EVENT|MARK|PATIENT EVENT|STIM|MKR"
    r"|ANNOTATION|DIGITAL).*|DIG .*|(?:STI|TRG|TTL|SYNC)(?:[0-9]*|[ _].*)|MK[0-9+]*|EVT",
    "not EEG: breathing or oxygen": r"(?:RESP|SPO2|SAO2|OSAT|PLET|SNOR|THOR|ABD|AIRFLOW|ETCO|CO2"
    r"|CHEST|NASAL|THERM).*|PPG|FLOW",
    "a placeholder": r"[\W_]*",
}
_OTHER_SIGNALS = {
    **NEVER_EEG,
    "not EEG: another sensor or a trend": r"(?:BURSTS|SUPPR|ERGO|GSR).*|VNS|PR|EDA|POSITION|BP"
    r"|(?:TEMP(?:ERATURE)?|MISC|BIO|LIGHT|SOUND)(?: .*)?|(?:.* )?(?:ACC|GYRO?)[ _]?[XYZABC]",
    "an auxiliary input": r"(?:EXG|AUX|MISC|BIO|ANALOG|AINP|DIN)[ _]?[0-9]*|.*\+",
    "a reference or the ground": r"\$.*|V?REF|GND|GROUND|0V|AAV|CMS|DRL",
}
_OTHER_SIGNAL = re.compile("|".join(f"({pattern})" for pattern in _OTHER_SIGNALS.values()))
_PLAIN_SIGNS = str.maketrans("\u2010\u2011\u2013\u2014\u2212\u2019\u2032\u00b4`", "-----''''")


def tidy(label: str) -> str:
    """Returns the label without its case, its `EEG` prefix and its padding."""
    text = re.sub(r" ?- ?", "-", " ".join(label.upper().split()))
    return re.sub(r"^EEG[ _:]+(?=.)", "", text).rstrip(".") or text


def prefix(label: str) -> str:
    """Returns `EEG`, `SEEG`, `IEEG`, `ECOG`, `DBS`, `POL` or nothing."""
    found = _PREFIX.match(label.strip().upper())
    return found[1] if found else ""


@functools.lru_cache(maxsize=16384)
def electrodes(label: str) -> tuple[str, str]:
    """Returns the electrode and its reference, which is empty if the label names none."""
    text = _bare(label.translate(_PLAIN_SIGNS))
    pair = next(filter(None, (pattern.fullmatch(text) for pattern in _PAIRS)), None)
    if pair is None:
        return text, ""
    return _bare(pair[1]), "" if pair[2] in ("REF", "REFERENCE") else _bare(pair[2])


def other_signal(electrode: str) -> str | None:
    """Returns what the name stands for, if that is not the brain."""
    found = _OTHER_SIGNAL.fullmatch(electrode)
    return list(_OTHER_SIGNALS)[found.lastindex - 1] if found and found.lastindex else None


def contact(name: str) -> tuple[str, int] | None:
    """Returns the electrode and the number of a contact: `A'01`, `A' 1` and `A1'` are alike."""
    found = _CONTACT.fullmatch(name)
    return (found[1] + found[3], int(found[2])) if found else None


def contacts_by_electrode(names: Iterable[str]) -> dict[str, set[int]]:
    numbers = collections.defaultdict(set)
    for electrode, number in filter(None, map(contact, names)):
        numbers[electrode].add(number)
    return dict(numbers)


def has_scalp(names: Collection[str]) -> bool:
    """Tells 10-20 electrodes from contacts that are numbered along a shaft or a strip."""
    alone = (("FP1", "FP3"), ("FP2", "FP3"), ("C3", "C2"), ("F7", "F6"))
    return any(name in names and neighbour not in names for name, neighbour in alone)


def has_old_names(labels: Sequence[str]) -> bool:
    """Tells whether T3 to T6 would be the scalp's T7, T8, P7 and P8, and not contacts."""
    names = {name for label in labels for name in electrodes(label)}
    kinds = {prefix(label) for label in labels if electrodes(label)[0] in NEW_NAMES}
    if kinds & {"SEEG", "IEEG", "ECOG", "DBS"}:
        return False
    contacts = [name for name in names - EARS if contact(name)]
    implanted = 2 * sum(not SCALP.fullmatch(name) for name in contacts) > len(contacts)
    return has_scalp(names) or not (implanted or {"T1", "T2", "T3"} <= names)


def common_reference(labels: Sequence[str]) -> str:
    """Returns the name that most referential channels give their reference."""
    pairs = [electrodes(label) for label in labels]
    # Other signals seldom name a reference, and must not outvote the EEG.
    voters = [pair for pair in pairs if not other_signal(pair[0])]
    counts = collections.Counter(second for _, second in voters if second in _COMMON_REFERENCES)
    return max(counts, key=counts.__getitem__, default="")


def canonical_pairs(labels: Sequence[str]) -> list[tuple[str, str]]:
    """Returns `electrodes` for a file's labels, in today's names, less the common reference."""
    pairs = _kept_apart(labels)
    names = {name for pair in pairs for name in pair}
    renamed: dict[str, str] = {}
    both = any(old in names and new in names for old, new in NEW_NAMES.items())
    if has_old_names(labels) and not both:
        renamed |= NEW_NAMES
    # An implanted strip may count its contacts 01 to 16.
    if "03" not in names and any(map(SCALP.fullmatch, names)):
        renamed |= {typo: f"O{typo[1]}" for typo in ("01", "02") if f"O{typo[1]}" not in names}
    if reference := common_reference(labels):
        renamed |= {reference: "", "": "REF"}
    return [(renamed.get(first, first), renamed.get(second, second)) for first, second in pairs]


def canonical_names(labels: Sequence[str]) -> tuple[str, ...]:
    """Returns one file's labels as espjax spells them: `EEG T3-REF` is `T7`."""
    return tuple(
        f"{first}-{second}" if second else first for first, second in canonical_pairs(labels)
    )


def rows_by_name(labels: Sequence[str]) -> dict[str, int]:
    """Of several channels with one name, it means the first that is spelled so, else the first."""
    rows = list(enumerate(canonical_names(labels)))[::-1]
    spelled_so = {name: row for row, name in rows if tidy(labels[row]) == name}
    return {name: row for row, name in rows} | spelled_so


def _bare(label: str) -> str:
    text = tidy(label)
    found = _PREFIX.match(text)
    return text[found.end() :] if found else text


def _kept_apart(labels: Sequence[str]) -> list[tuple[str, str]]:
    """A depth contact `sEEG C3` keeps its prefix beside the scalp's `EEG C3`."""
    pairs = [electrodes(label) for label in labels]
    kinds = ["" if kind == "EEG" else kind for kind in map(prefix, labels)]
    kinds_of = collections.defaultdict(set)
    for (first, _), kind in zip(pairs, kinds, strict=True):
        kinds_of[first].add(kind)
    return [
        (f"{kind} {first}" if kind and len(kinds_of[first]) > 1 else first, second)
        for (first, second), kind in zip(pairs, kinds, strict=True)
    ]
