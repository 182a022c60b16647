"""Asks about whatever a table holds beside its known columns that could change a row's meaning."""

import re
from collections.abc import Sequence

from espjax.errors import InputError
from espjax.files.conventions import header_key
from espjax.files.tables import Table
from espjax.sources.marks import words
from espjax.sources.marks.meaning import Meaning, meaning_of
from espjax.sources.tables.columns import (
    DROPPED,
    FLAGS,
    LABELS,
    NO,
    YES,
    Column,
    is_mere_doubt,
    question,
)
from espjax.sources.tables.names import TIMES, is_unit, role_of, seconds_in, words_of

# A yes or no under one of these words describes a seizure, and does not decide on it.
_CIRCUMSTANCES = re.compile(
    r"a?sleep.*|awake|wak.*|night.*|nocturnal|aura|video|witness.*|med.*|rescue|injur.*|fall|fell"
    r"|hospital.*|aware.*|conscious.*|trigger.*|cluster|lead|sex|gender|fever|vns|magnet|stress"
    r"|generali[sz].*|focal|motor|(?:sub)?clinical|left|right|reviewed|checked|postictal|flagged"
    r"|lobe|side|region|hemisphere|mood"
)
_INDEX = re.compile(r"|unnamed0|index|id|row|no|nr|number|(?:seizure|event)(?:id|no|nr|number)")
_NOTES = re.compile(r"(?:note|comment|remark|description|annotation)s?")
# Numbers under these words may move a row, multiply it or cast doubt on it. Each has a neutral one.
_WEIGHTY = {
    "offset|shift|correction|drift|delay|lag": "0",
    "count|seizures|quantity|confidence|certainty|probability": "1",
}
# Words that hint at a role, in a header that is not understood as a whole.
_HINTS = {
    "subject": "name|who|mrn|case|pat|pt|subj?|animal|dog|child|pa[tcz]i[eë]nt.*|subject|proband.*"
    "|su?jet.*|nom(?:bre|e)?|naam|пациент|患者",
    "file": "file.*|datei.*|fichier|archivo|arquivo|bestand|aufnahme|файл|文件名?",
    "duration": "dur|dura[tcçz].*|durée?|duree|duur|(?:anfalls)?dauer|l(?:ä|ae)nge|len|length"
    "|lasted|длительность|持续时间",
    "end": "end(?:e|ed)?|einde?|fin(?:e|ish|ished)?|fim|stop|until|bis|конец",
}
_OF_A_NAME = re.compile(
    r"name|id|code|no|nr|number|\d+|first|last|full|initials|eeg|edf|de[ls]?|du"
)
_ZONE = re.compile(
    r"utc|gmt|(?:utc|gmt) ?[+-][\d:]+|[+-]\d\d:\d\d|[ecmp][sd]t|[cew]es?t|mes?z|[bijk]st|ae[sd]t"
)
_LATE = re.compile(r"p\.? ?m\.?|afternoon|evening|night|nachmittags?|abends?|nachts?|soir|tarde")
_SET_ASIDE = re.compile(
    r"(?i)\bart[ei]fa[ck]t(?!.*\b(?:obscur|mask|hid))|false (?:alarm|positive|detection)|duplicate"
    r"|^(?:ignore|exclude|discard|invalid|delete|skip\b)|\b(?:not|n't) (?:use|count|include)\b"
)
_OF_TIMES = r"(?i)\b(?:times?|onsets?|starts?|durations?|units?|values|zeit(?:en)?)\b"
_SEIZURES = (Meaning.SEIZURE, Meaning.ONGOING)


def casts_doubt(text: str) -> bool:
    """Tells whether a remark says that its row is no seizure, or may be none."""
    if text.lower() in YES | NO:
        return False
    # "Seizure after lunch" is no plain mark of one, but doubts nothing.
    said = re.findall(r"[^\W\d_]+", text.lower())
    is_hedged = "?" in text or any(
        words.HEDGE.fullmatch(w) or words.DENIAL.fullmatch(w) for w in said
    )
    meaning = meaning_of(text)
    is_about_it = meaning is Meaning.DENIED or (meaning is Meaning.HEDGED and is_hedged)
    return bool(_SET_ASIDE.search(text)) or is_about_it or is_mere_doubt(text)


def check_table(table: Table, columns: Sequence[Column], counts: Sequence[bool]) -> None:
    """Takes, for each row, whether it counts as the known columns have it."""
    check_units(table, columns)
    is_labelled = any(column.role in LABELS for column in columns)
    for column in columns:
        if column.role is None and column.values and not column.why_unused:
            check_verdicts(table, column, counts)
            _check_times(table, column, columns)
            _check_roles(table, column, {other.role for other in columns})
            _check_kinds(table, column, counts, is_labelled)


def check_verdicts(table: Table, column: Column, counts: Sequence[bool]) -> None:
    """Refuses an unknown column that may take back a row which counts."""
    header, said = column.header, words_of(column.header)
    cells = [cell.lower() for cell, is_in in zip(column.cells, counts, strict=True) if is_in]
    values = {*cells} - {""}
    if not values or (_INDEX.fullmatch(_key(column)) and _numbers(column)):
        return
    decides = casts_doubt(header.rstrip("?")) or any(
        role_of(word) in FLAGS and not words.SEIZURE.fullmatch(word) for word in said
    )
    is_ticked = values <= YES - {"1", "1.0"} and not all(cells)
    is_plain = values <= YES | NO and (values & NO or is_ticked or decides)
    # Among other answers, a lone letter or digit is more likely a code or a grade.
    answers = {value for value in values if len(value) > 1 and value.isalpha()}
    is_among_others = values & DROPPED or (answers & YES and answers & NO)
    is_constant_number = len(values) == 1 and _numbers(column)
    is_harmless = is_constant_number or any(map(_CIRCUMSTANCES.fullmatch, said))
    if (is_plain or is_among_others) and (decides or not is_harmless):
        doubt = "holds a yes or no. Does yes mean that a row is a seizure, or that it is none?"
        raise question(table, header, doubt, "yes", "no")
    for row, cell in enumerate(column.cells):
        if counts[row] and cell and casts_doubt(cell):
            raise _about_type(table, column, row)


def holds_units(column: Column) -> bool:
    return all(map(is_unit, column.values)) and not column.values <= {"m", "day", "days"}


def _about_type(table: Table, column: Column, row: int) -> InputError:
    doubt = f"has {column.cells[row][:60]!r}. Does that column say whether a row is a seizure?"
    return question(table, column.header, doubt, "type", row=row)


def _check_kinds(table: Table, column: Column, counts: Sequence[bool], is_labelled: bool) -> None:
    """A column that calls some rows seizures, and others something else, says what a row is."""
    if _NOTES.fullmatch(_key(column)) or any(
        map(_CIRCUMSTANCES.fullmatch, words_of(column.header))
    ):
        return
    meanings = {meaning_of(value) for value in column.values}
    others = {Meaning.ROUTINE} if Meaning.KIND in meanings and not is_labelled else set()
    if any(meaning_of(value) in _SEIZURES and len(value.split()) < 3 for value in column.values):
        others = {Meaning.ROUTINE, Meaning.HEDGED, Meaning.UNKNOWN}
    for row, cell in enumerate(column.cells):
        if counts[row] and cell and meaning_of(cell) in others:
            raise _about_type(table, column, row)


def _check_times(table: Table, column: Column, columns: Sequence[Column]) -> None:
    header, key, said = column.header, _key(column), words_of(column.header)
    if holds_units(column):
        raise question(table, header, "holds units. Are they those of the times?", "unit")
    if (numbers := _numbers(column)) and not _INDEX.fullmatch(key):
        is_weighty = any(
            any(re.fullmatch(known, word) for word in said) and numbers != {float(usual)}
            for known, usual in _WEIGHTY.items()
        )
        doubt = "may be part of a time, or change how a row counts. If so, work it into the rows."
        if is_weighty or seconds_in(key):
            raise question(table, header, doubt, *["duration"] * (not is_weighty))
    onsets = [value for other in columns if other.role == "onset" for value in other.values]
    hours = [re.search(r"(\d+):\d\d(?![\d:.]* ?[ap])", value) for value in onsets]
    if not any(":" in onset for onset in onsets):
        is_date = any(re.search(r"\d[-/.]\w+[-/.]\d", onset) for onset in onsets)
        if is_date and all(":" in value for value in column.values):
            raise question(table, header, "holds times. Are they the onsets?", "onset")
        return
    if any(map(_ZONE.fullmatch, column.values)) and "zone" not in (c.role for c in columns):
        raise question(table, header, "holds time zones. Are they those of the times?", "zone")
    is_late = _LATE.fullmatch(key) or any(map(_LATE.fullmatch, column.values))
    if is_late and all(hour and 0 < int(hour[1]) <= 12 for hour in hours):
        doubt = "may put a time after noon. If so, write it like 19:05 or 7:05 pm."
        raise question(table, header, doubt)


def _check_roles(table: Table, column: Column, roles: set[str | None]) -> None:
    """Asks whether the column fills a role that no other does."""
    said = words_of(column.header)
    hinted = {role for role, hint in _HINTS.items() if any(re.fullmatch(hint, w) for w in said)}
    # "Medication name" and "file start" name no person and no file.
    rest = [word for word in said if not _OF_A_NAME.fullmatch(word)]
    hinted -= {r for r in ("subject", "file") if not all(re.fullmatch(_HINTS[r], w) for w in rest)}
    is_repeated_id = _key(column) == "id" and len(column.values) < sum(map(bool, column.cells))
    if (
        "subject" not in roles
        and len(column.values) > 1
        and ("subject" in hinted or is_repeated_id)
    ):
        raise question(table, column.header, "may name several people. Does it?", "subject")
    if "file" in hinted - roles:
        raise question(table, column.header, "may name the file of each row. Does it?", "file")
    is_timed = any(char.isdigit() for value in column.values for char in value)
    is_timed &= all(seconds_in(word) or not is_unit(word) for word in said)
    if (
        is_timed
        and not roles & {"end", "duration"}
        and not any(map(_CIRCUMSTANCES.fullmatch, said))
    ):
        for role in sorted(hinted & {"end", "duration"}):
            raise question(table, column.header, f"may give the {role}. Does it?", role)


def _bare(columns: Sequence[Column]) -> list[Column]:
    """Returns the times that are numbers, and that nothing gives a unit."""
    roles = {column.role for column in columns}
    return [
        column
        for column in columns
        if column.role in TIMES and column.has_numbers and not column.name.unit
        if not roles & {"unit", f"{column.role}_unit"}
    ]


def check_units(table: Table, columns: Sequence[Column]) -> None:
    """A unit or a zone in a title, or in one header of a pair, may be meant for every time."""
    _check_title(table, columns)
    bounds = [column for column in columns if column.role in ("onset", "end")]
    stated = [column for column in bounds if column.name.unit not in (None, 1)]
    for column in _bare(columns) if stated else ():
        doubt = f"states no unit, and {stated[0].header!r} does. Add one to its header."
        raise question(table, column.header, doubt, f"{column.role}_s")
    zoned = [column for column in columns if column.role and column.name.zone]
    for column in bounds if zoned else ():
        is_local = "local" in words_of(column.header) or zoned[0].role == "end"
        if column.name.zone != zoned[0].name.zone and (is_local or column.name.zone):
            raise InputError(
                f"{table.path}: {column.header[:60]!r} and {zoned[0].header[:60]!r} may be in "
                "different zones. Give both in one, and state it in both headers."
            )


def _check_title(table: Table, columns: Sequence[Column]) -> None:
    """A title or a comment may state what the headers do not, as in `Times in minutes`."""
    onsets = [value for column in columns if column.role == "onset" for value in column.values]
    has_zone = any(c.role == "zone" or (c.role and c.name.zone) for c in columns)
    is_local = not has_zone and any(re.search(r":[\d.]+(?: ?[ap]m)?$", text) for text in onsets)
    is_local &= not any(re.search(r":\d\d[\d.]* ?[+-]\d", text) for text in onsets)
    for line in (*table.preamble.splitlines(), *table.comments):
        text = line[:300].lower().strip(table.separator)
        units = re.findall(r"(?:\bin |[:=(\[] ?)([^\W\d]{2,})(?![-\w])", text)
        has_unit = any(is_unit(unit) and seconds_in(unit) != 1 for unit in units)
        is_utc = re.search(r"\b(?:utc|gmt)\b", text) and not re.search(r"\d:\d\d", text)
        if has_unit and re.search(_OF_TIMES, text) and _bare(columns):
            example = "a unit. Put each time's unit in its header, as in onset_min or onset_s"
        elif is_utc and is_local:
            example = "a zone. Put it in the header, as in onset_utc, or remove the line"
        else:
            continue
        raise InputError(f"{table.path}: the line {line.strip()[:80]!r} seems to state {example}.")


def _key(column: Column) -> str:
    return "" if re.fullmatch(r"column \d+", column.header) else header_key(column.header)


def _numbers(column: Column) -> set[float]:
    """Returns its values, if all are numbers."""
    if all(re.fullmatch(r"[-+]?\d+(?:[.,]\d*)?", value) for value in column.values):
        return {float(value.replace(",", ".")) for value in column.values}
    return set()
