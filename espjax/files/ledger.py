"""The list of names that espjax has written in a folder of results. It replaces no others."""

import os
from collections.abc import Iterable
from pathlib import Path

from espjax.errors import InputError

LEDGER_FILE = "espjax-files.txt"
_HEADING = "# espjax wrote these names here. It writes over no others."


def refuse_foreign(
    folder: Path, names: Iterable[str], flag: str, *, inherited: bool = False
) -> None:
    """Stops if one of `names` is taken by something that espjax did not write.

    Args:
        inherited: The folder holds espjax's results. If they are from before it kept a list,
            all of `names` count as its own.
    """
    listed = _listed(folder, flag)
    if listed is None and inherited:
        return
    for name in names:
        if name not in (listed or ()) and os.path.lexists(folder / name):
            raise _foreign(folder, name, flag)


def reserve(folder: Path, names: Iterable[str], flag: str, *, inherited: bool = False) -> None:
    """Call it before writing `names`. Takes the arguments of `refuse_foreign`."""
    names = list(names)
    refuse_foreign(folder, names, flag, inherited=inherited)
    adopt(folder, names)


def adopt(folder: Path, names: Iterable[str]) -> None:
    """Lists `names` as espjax's own, whatever is there."""
    listed = _listed(folder, "folder")
    if lines := [_HEADING] * (listed is None) + [n for n in names if n not in (listed or ())]:
        folder.mkdir(parents=True, exist_ok=True)
        # One short append, because the jobs of a cluster may be here at the same time.
        with (folder / LEDGER_FILE).open("a", encoding="utf-8") as file:
            file.write("".join(f"{line}\n" for line in lines))


def is_listed(folder: Path, name: str) -> bool:
    return name in (_listed(folder, "folder") or ())


def _listed(folder: Path, flag: str) -> list[str] | None:
    try:
        text = (folder / LEDGER_FILE).read_text(encoding="utf-8", errors="replace")
    except (FileNotFoundError, NotADirectoryError):
        return None
    if text and not text.startswith(_HEADING):
        raise _foreign(folder, LEDGER_FILE, flag)
    return text.splitlines() or None


def _foreign(folder: Path, name: str, flag: str) -> InputError:
    return InputError(
        f"{folder}: holds a {name} that is not from an espjax run, and it is left as it is. "
        f"Move it away, or choose another {flag}."
    )
