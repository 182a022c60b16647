"""What a mark's text says.

A text is a seizure only if the words around its word for one are understood as well. So
`seizure precautions` is in doubt because nothing is known of `precautions`, not because it is
on a list.
"""

import enum
import functools
import re
import unicodedata
from collections.abc import Sequence

from espjax.errors import InputError
from espjax.sources.marks import words

_LONGEST_TEXT = 500
_CLAUSE_END = re.compile(r"[,;:()\[\]/|!]|\.(?:\s|$)|\s[-\u2013]+\s")
# Rule out, history of, status post, and the German for "suspected" and "after".
_SHORT_HEDGE = re.compile(r"[?\u00bf]|\b(?:r/o|h/o|s/p|v\. ?a\.|z\. ?n\.)")
_JOINED = (
    (re.compile(r"\bnon ?(motor|convulsive)"), "motor"),
    (re.compile(r"\b(?:non|not) ?(?:epileptic|ictal)"), "nonepileptic"),
    (re.compile(r"\b(pre|post|inter|peri) (i[ck]tal)"), r"\1\2"),
    (re.compile(r"\banti ?(?:seizure|epileptic|convulsant)s?"), "medication"),
    (re.compile(r"\b(seizure|sz|anfall)s?(onset|start|offset|end|beginn|ende|frei)\b"), r"\1 \2"),
    (re.compile(r"\b(non?|pre|post)(seizure|sz)"), r"\1 \2"),
    (re.compile(r"\bno (?:eeg|ictal|electrographic) (?:correlate|change)s?"), "doubtful"),
    (re.compile(r"\bstatus epilepticus"), "seizure"),
)
_NOT_IN_A_CODE = (words.END, words.DENIAL, words.FREE, words.NOT_EPILEPTIC)
# Chinese, Japanese and Korean put no spaces between words.
_UNSPACED = re.compile(
    "("
    + "|".join(
        word
        for value in vars(words).values()
        if isinstance(value, re.Pattern)
        for word in value.pattern.split("|")
        if word >= "\u3000"
    )
    + ")"
)


class Meaning(enum.Enum):
    """Each value is the reason that the user is given."""

    SEIZURE = "it names a seizure"
    ONGOING = "it says that a seizure is going on"
    END = "it ends a seizure"
    BARE_ONSET = "taken for a seizure's onset"
    BARE_OFFSET = "it ends something whose onset is not marked"
    BARE_END = "it does not say what ends"
    KIND = "it may be a kind of seizure, or a sign of one"
    HEDGED = "it speaks of a seizure, but does not plainly state one"
    UNCLEAR = "it speaks of a seizure, in words that were not understood"
    SUSPECT = "it may describe a seizure"
    DENIED = "it says that this is no epileptic seizure"
    ROUTINE = "it is about something else"
    DECLARED_OTHER = "data.other_labels names it"
    UNKNOWN = "not understood"


class Vocabulary:
    """Reads texts, with a lab's own labels ahead of the usual words.

    Args:
        seizures: Labels with commas between them. `*` stands for any text, and `A..B` says that
            a seizure lasts from a mark `A` to a mark `B`.
        others: Labels that are no seizure, whatever they say.
    """

    def __init__(self, seizures: str | None = None, others: str | None = None) -> None:
        labels = [(label, Meaning.DECLARED_OTHER) for label in _split(others)]
        for label in _split(seizures):
            onset, dots, end = (part.strip() for part in label.partition(".."))
            if dots and not (onset and end):
                raise InputError(
                    f"data.seizure_labels has {label!r}. Write a pair like ONSET..END."
                )
            labels += [*[(end, Meaning.END)] * bool(end), (onset, Meaning.SEIZURE)]
        self._labels = [(label, _plain(label).split("*"), meaning) for label, meaning in labels]
        self.unmatched = dict.fromkeys(label for label, _ in labels)
        self.meaning = functools.cache(self._meaning)

    def _meaning(self, text: str) -> Meaning:
        plain = _plain(_without_tags(text))
        for label, pieces, meaning in self._labels:
            if _fits(plain, pieces) or _fits(_plain(text), pieces):
                self.unmatched.pop(label, None)
                is_end = meaning is Meaning.SEIZURE and len(pieces) > 1 and _ends(_words(plain))
                return Meaning.END if is_end else meaning
        for label, pieces, meaning in self._labels:
            if meaning is Meaning.SEIZURE and len(pieces) == 1:
                # `EV 2 end` and `no EV` are read as if they said `seizure`.
                own = rf"(?<![^\W_]){re.escape(pieces[0])}(?![^\W\d_])"
                reworded, count = re.subn(own + r"(?!\d)" * label[-1].isdigit(), " seizure ", plain)
                if count:
                    self.unmatched.pop(label, None)
                    return meaning_of(reworded)
        return meaning_of(text)


@functools.lru_cache(maxsize=4096)
def meaning_of(text: str) -> Meaning:
    text = _without_tags(text)
    spaced = _plain(re.sub(r"(?<=[a-z])(?=[A-Z][a-z])|(?<=EEG)(?=[A-Z][a-z])", " ", text))
    clauses = [found for part in _CLAUSE_END.split(spaced) if (found := _words(part))]
    every = [word for clause in clauses for word in clause]
    is_hedged = bool(_SHORT_HEDGE.search(spaced)) or _has(every, words.HEDGE)
    is_code = re.fullmatch(r"sz_\S*", _plain(text))  # SzCORE's, such as sz_foc_ia.
    if is_code and not is_hedged and not any(_has(every, known) for known in _NOT_IN_A_CODE):
        return Meaning.SEIZURE
    stated = [
        _statement(clause, at, clauses)
        for clause in clauses
        for at, word in enumerate(clause)
        if words.SEIZURE.fullmatch(word) or words.ICTAL.fullmatch(word)
    ]
    if _has(every, words.NOT_EPILEPTIC):
        return Meaning.HEDGED if is_hedged or _has(every, words.DENIAL) else Meaning.DENIED
    if not stated:
        return _without_the_word(every, is_hedged)
    if set(stated) == {Meaning.DENIED}:
        return Meaning.HEDGED if "?" in spaced else Meaning.DENIED
    return Meaning.HEDGED if is_hedged or Meaning.DENIED in stated else stated[0]


def _without_tags(text: str) -> str:
    """EDF+ ties a mark to a channel with `@@`, and MNE passes over those that begin `BAD_`."""
    text = text.partition("@@")[0]
    return text[4:] if re.match(r"(?i)bad[_ ](?:seiz|sz|ictal)", text) else text


def _statement(clause: Sequence[str], at: int, clauses: Sequence[Sequence[str]]) -> Meaning:
    """Returns what a clause says, whose word at `at` is one for a seizure."""
    before, after = clause[:at], clause[at + 1 :]
    after = after[: next((n for n, w in enumerate(after) if words.LINK.fullmatch(w)), None)]
    denial = max((n for n, w in enumerate(before) if words.DENIAL.fullmatch(w)), default=None)
    others = [other for other in clauses if other is not clause]
    if denial is not None:
        is_plain = all(map(_is_plain, before[denial + 1 :])) and not _has(before, words.LINK)
        return Meaning.DENIED if is_plain else Meaning.HEDGED
    if _has(after[:1], words.FREE) or any(other in (["no"], ["none"]) for other in others):
        return Meaning.DENIED
    # "Seizure, not real" takes it back, and "seizure, not responsive" describes it.
    if any(_has(other[:1], words.RETRACTION) and not _has(other, words.STATE) for other in others):
        return Meaning.HEDGED
    last = clause[-1:] if _has(clause[-1:], words.END_IF_LAST) else []
    numbered = ["no"] if after[:1] == ["no"] else []  # As in "seizure no. 3".
    if not all(_is_plain(word) or word in (*last, *numbered) for word in (*before, *after)):
        return Meaning.HEDGED if _has(clause, words.BESIDE) else Meaning.UNCLEAR
    # As in "Seizure 2: end".
    tags = [word for other in others if all(map(_is_plain, other)) for word in other]
    said = [*before, *after, *last, *tags]
    if _ends(said):
        return Meaning.END
    is_ongoing = _has(said, words.ONGOING) or words.ICTAL.fullmatch(clause[at])
    return Meaning.ONGOING if is_ongoing and not _has(said, words.ONSET) else Meaning.SEIZURE


def _without_the_word(every: Sequence[str], is_hedged: bool) -> Meaning:
    rest = [word for word in every if not words.OF_THE_TRACE.fullmatch(word)]
    if rest == ["onset"] and not is_hedged:
        return Meaning.BARE_ONSET
    if len(rest) == 1 and words.END.fullmatch(rest[0]) and not is_hedged:
        return Meaning.BARE_OFFSET if rest == ["offset"] else Meaning.BARE_END
    if any(map(_resembles_seizure, every)) or every == ["doubtful"]:
        return Meaning.HEDGED
    is_finding = _has(every, words.FINDING)
    is_routine = is_finding or _has(every, words.ROUTINE)
    is_kind = _has(every, words.KIND) and not is_finding
    is_bound = not is_routine and ("onset" in every or "offset" in every)
    if _has(every, words.RESCUE):
        return Meaning.SUSPECT
    if is_kind or is_bound or _has(every, words.SUSPECT):
        is_weak = is_hedged or _has(every[:1], words.DENIAL) or (is_routine and not is_kind)
        return Meaning.SUSPECT if is_weak else Meaning.KIND
    if is_routine:
        return Meaning.ROUTINE
    if every in (["no"], ["none"], ["false"]):
        return Meaning.DENIED
    is_mere_doubt = is_hedged and all(map(words.HEDGE.fullmatch, every)) and every != ["test"]
    return Meaning.SUSPECT if is_mere_doubt else Meaning.UNKNOWN


def _resembles_seizure(word: str) -> bool:
    """Tells a word that holds one for a seizure, or a mistyping of `seizure`."""
    if re.search("seiz|anfall|(?<!inter)i[ck]tal|приступ|припад", word):
        return True
    return word[0] == "s" and "z" in word and len(set(word) ^ set("seizure")) <= 2


def _is_plain(word: str) -> bool:
    lists = (words.PLAIN, words.KIND, words.OF_THE_TRACE, words.ONSET, words.END, words.ONGOING)
    return any(known.fullmatch(word) for known in (*lists, words.SEIZURE, words.ICTAL))


def _ends(said: Sequence[str]) -> bool:
    ends = _has(said, words.END) or _has(said[-1:], words.END_IF_LAST)
    return ends and not _has([word for word in said if word != "on"], words.ONSET)


def _has(said: Sequence[str], known: re.Pattern[str]) -> bool:
    return any(map(known.fullmatch, said))


def _words(plain: str) -> list[str]:
    spaced = " ".join(re.findall(r"[^\W\d_]+", _UNSPACED.sub(r" \1 ", plain)))
    for pattern, replacement in _JOINED:
        spaced = pattern.sub(replacement, spaced)
    return spaced.split()


def _plain(text: str) -> str:
    """Returns the text in lower case, without accents or runs of spaces."""
    letters = unicodedata.normalize("NFKD", text[:_LONGEST_TEXT].casefold())
    bare = unicodedata.normalize("NFC", re.sub("[\u0300-\u036f]", "", letters))
    return " ".join(bare.split())


def _fits(text: str, pieces: Sequence[str]) -> bool:
    """Tells whether the text is these pieces, with anything between them."""
    if len(pieces) == 1:
        return text == pieces[0]
    at = len(pieces[0])
    for piece in pieces[1:-1]:
        if (at := text.find(piece, at)) < 0:
            return False
        at += len(piece)
    return text.startswith(pieces[0]) and text[at:].endswith(pieces[-1])


def _split(labels: str | None) -> list[str]:
    return [label.strip() for label in (labels or "").split(",") if label.strip()]
