"""Finds seizure tables, and turns their columns into rows."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from pathlib import Path

from espjax.errors import InputError, some_of
from espjax.files import conventions
from espjax.files.tables import MOST_SEIZURE_ROWS, Table, read_table
from espjax.sources.common.findings import Findings
from espjax.sources.common.folders import find_files, natural_order
from espjax.sources.marks.meaning import Meaning, Vocabulary, meaning_of
from espjax.sources.tables import spreadsheets
from espjax.sources.tables.columns import FLAGS, LABELS, LEFT_OUT, Column, question, understand
from espjax.sources.tables.doubts import casts_doubt, check_table
from espjax.sources.tables.names import TIMES, role_of
from espjax.sources.tables.rows import EDFBROWSER, INSPECT, MNE, RUN, Form, Row

RUN_HEADER = ("subject", "onset_seconds", "end_seconds", "session")
# As MNE and EDFbrowser name them: `night-annot.csv`, `night_annotations.txt`.
EXPORTED = r"(?:(.*)[-_. ])?annot(?:ations?)?\.(?:csv|tsv|txt)"

_TABLE = r"seizures\.(?:csv|tsv|txt|xlsx?)"
_LIKE_A_TABLE = r"(?!~\$).*seizure.*\.(?:csv|tsv|txt|xlsx?|ods)"
_MNES = ("onset", "duration", "description")
_EDFBROWSERS = (("Onset", "Duration", "Annotation"), ("Onset", "Annotation"))
_STATED = (Meaning.SEIZURE, Meaning.ONGOING, Meaning.END, Meaning.BARE_ONSET, Meaning.KIND)
_NONE = (Meaning.ROUTINE, Meaning.DENIED)
# "During sleep" says when a seizure came, and not that the row is sleep.
_WHEN = re.compile(r"(?i)(?:during|while|whilst|when|from|out of|after|before|on|upon|in|at) ")


def table_in(folder: Path) -> Path | None:
    """Returns a folder's seizure table."""
    try:
        return min(find_files(folder, _TABLE, depth=0), key=_preference, default=None)
    except InputError:  # A folder above the data need not be open to us.
        return None


def tables_below(root: Path, findings: Findings, depth: int = 6) -> dict[Path, Path]:
    """Returns each folder's table, and names whatever else looks like one."""
    tables: dict[Path, Path] = {}
    for path in sorted(find_files(root, _LIKE_A_TABLE, depth), key=_preference):
        if not re.fullmatch(_TABLE, path.name.lower()):
            findings.notice("not read: only a table named seizures is", findings.name(path))
        elif (first := tables.setdefault(path.parent, path)) != path:
            findings.notice(f"not read, since {first.name} lies beside it", findings.name(path))
    return dict(sorted(tables.items()))


def _preference(path: Path) -> tuple:
    return path.suffix.lower(), natural_order(path)


def is_corrections(path: Path) -> bool:
    """Tells whether this table is, or began as, one that `inspect` wrote."""
    try:
        table = _read(path)
    except InputError as error:
        if ", line " in str(error).removeprefix(str(path)):  # The header was found.
            raise
        return False
    return "origin" in table and "file" in map(role_of, table.header)


def _read(path: Path) -> Table:
    return read_table(path, ["onset|date"], most_rows=MOST_SEIZURE_ROWS, role_of=role_of)


def read_rows(path: Path, findings: Findings) -> list[Row]:
    """Returns the rows, with their units applied, and says how each column was read."""
    table = _read(path)
    # What the user says of their own columns does not hold for those that a run wrote.
    is_runs = table.header == RUN_HEADER
    with conventions.applied(conventions.Conventions() if is_runs else conventions.current()):
        notices: list[str] = []
        table = spreadsheets.without_extras(table, notices)
        columns = understand(table)
    for text in notices:
        findings.notice(text, findings.name(path))
    by_role = {column.role: column for column in reversed(columns)}
    if "onset" not in by_role and "hour" not in by_role:
        raise InputError(f"{path}: no column is left to give the onset. Check data.columns.")
    labels = _labels(table, columns)
    check_table(table, columns, [meaning_of(label) not in _NONE for label in labels])
    form = _form(table, by_role, labels)
    findings.columns(path, [(column.header, column.use) for column in columns])
    if form.writer not in (MNE, INSPECT) and (unused := [c for c in columns if not c.role]):
        names = some_of((repr(column.header[:60]) for column in unused), 20)
        findings.notice(f"columns that are not used: {names}", findings.name(path))

    def cells(role: str) -> list[str]:
        return by_role[role].cells if role in by_role else [""] * len(table)

    times = spreadsheets.times_in(table, columns)
    if form.writer == MNE and (origin := re.search(r"orig_time : (\S+ \S+)", table.preamble)):
        times["onset"] = _after(table, origin[1], times["onset"])
    stated = next((column.name.zone for column in columns if column.role and column.name.zone), "")
    zones = [cell or stated for cell in cells("zone")]
    for row, zone in enumerate(zones):
        if zone and not conventions.zone_named(zone):
            raise table.error(row, f"the zone is {zone[:40]!r}. Write Europe/Berlin, or +01:00.")
    texts = zip(
        *map(cells, ("subject", "session", "file")),
        *(times[role] for role in ("date", "onset", "end_date", "end", "duration")),
        zones,
        labels,
        strict=True,
    )
    rounding = min((c.name.unit or 1.0 for c in columns if c.role == "duration"), default=1.0)
    rows = [Row(table, at, form, max(rounding, 1.0), *own) for at, own in enumerate(texts)]
    return _without_blanks(rows, findings)


def _without_blanks(rows: Sequence[Row], findings: Findings) -> list[Row]:
    kept, given = [], conventions.current()
    meaning = Vocabulary(given.seizure_labels, given.other_labels).meaning
    for row in rows:
        if spreadsheets.is_total(row, row is rows[-1]):
            findings.notice("this row sums up the others, and is no seizure", row.place(findings))
        elif row.onset or (row.file and not (row.end or row.duration)):
            kept.append(row)
            if row.onset and not (row.form.is_list or row.is_seizure):
                findings.notice("left out: it says that it is no seizure", row.place(findings))
            elif row.label and not row.form.is_list and meaning(row.label) is Meaning.UNKNOWN:
                text = "left out: it names no seizure. If it is one, say so in data.seizure_labels"
                findings.notice(text, f"{row.place(findings)} ({row.label[:60]!r})")
        elif any((row.subject, row.date, row.end, row.duration, row.label)):
            raise row.error("the onset is missing. Give it, or remove the row.")
    return kept


def _after(table: Table, origin: str, onsets: Sequence[str]) -> list[str]:
    """MNE's text files count from a stated moment, and its CSV files add that moment in."""
    try:
        zero = datetime.fromisoformat(origin)
        seconds = (table.number(row, "onset", text) for row, text in enumerate(onsets))
        return [str(zero + timedelta(seconds=each)) for each in seconds]
    except InputError:
        raise
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"{table.path}: its orig_time and its onsets give no date. Save it again."
        ) from error


def _form(table: Table, by_role: dict[str | None, Column], labels: Sequence[str]) -> Form:
    header, writer = table.header, ""
    # pandas gives every duration a decimal point, which people do not.
    is_pandas = "duration" in by_role and all("." in cell for cell in by_role["duration"].cells)
    if "MNE-Annotations" in table.preamble or (header[:3] == _MNES and is_pandas):
        writer = MNE
    elif header in _EDFBROWSERS:
        writer = EDFBROWSER
    elif header == RUN_HEADER:
        writer = RUN
    elif "origin" in table and "file" in by_role:
        writer = INSPECT
    names = [by_role[role].name for role in (*TIMES, "date") if role in by_role]
    clock = next((name.clock for name in names if name.clock), "")
    meanings = set(map(meaning_of, labels))
    is_mixed = Meaning.ROUTINE in meanings and not meanings.isdisjoint(_STATED[:-1])
    are_marks = writer in (MNE, EDFBROWSER) or (is_mixed and not by_role.keys() & {"type", "date"})
    return Form(
        writer,
        clock or ("elapsed" if writer in (RUN, INSPECT, EDFBROWSER) else ""),
        next((name.order for name in names if name.order), ""),
        not (are_marks and "description" in by_role),
        "file" in by_role,
    )


def _is_routine(text: str) -> bool:
    return meaning_of(text) is Meaning.ROUTINE and not casts_doubt(text)


def _labels(table: Table, columns: Sequence[Column]) -> list[str]:
    """Returns what each row says that it is. Its first text that is understood decides."""
    own = [column for role in LABELS for column in columns if column.role == role]
    own.sort(key=lambda column: not column.name.is_declared)
    flags = [column for column in columns if column.role in FLAGS]
    routine = {text for column in own for text in column.values if _is_routine(text)}
    # Among annotations a row without a word is none, and in a list it is a seizure.
    is_export = table.header in _EDFBROWSERS or re.fullmatch(EXPORTED, table.path.name.lower())
    is_list = not is_export and table.header[:3] != _MNES and all(map(_WHEN.match, routine))
    labels = []
    for row in range(len(table)):
        texts = [(column, text) for column in own if (text := column.cells[row])]
        texts = [item for item in texts if not (is_list and item[1].lower() in routine)]
        known = [text for _, text in texts if meaning_of(text) is not Meaning.UNKNOWN]
        label = next(iter(known), texts[0][1] if texts else "unnamed" * bool(is_export and own))
        for column, text in texts if meaning_of(label) in _STATED else ():
            if text != label and casts_doubt(text):
                if not column.name.is_declared:
                    doubt = f"has {text[:60]!r} beside {label[:60]!r}. Does that column decide?"
                    raise question(table, column.header, doubt, "type", row=row)
                label = text
        verdicts = {column.verdict(row) for column in flags} - {""}
        if verdicts and meaning_of(label) not in _NONE:
            label = max(verdicts, key=lambda verdict: verdict == LEFT_OUT)
        labels.append(label)
    return labels
