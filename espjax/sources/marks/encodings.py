"""Recovers marks that a recorder wrote in a national encoding."""

import re
from collections.abc import Iterable

from espjax.files import conventions
from espjax.files.text import reread
from espjax.sources.marks.meaning import Meaning, meaning_of

ENCODING = "--config.data.encoding"

_CANDIDATES = ("utf-8", "gbk", "shift_jis", "cp1251", "big5", "euc_kr", "koi8_r")
# Western words hardly ever have three accented letters in a row, or a sign beside one.
_GARBLED = re.compile(r"[^\0-\x7f]{3}|[^\0-\x7f\w][^\0-\x7f]|[^\0-\x7f][^\0-\x7f\w]")


def readable(texts: Iterable[str]) -> tuple[dict[str, str], str]:
    """Returns what each of one file's texts says, and a notice if its encoding is in doubt.

    Only a word that is understood proves an encoding.
    """
    said = {text: text for text in texts}
    garbled = [text for text in said if _GARBLED.search(text) and reread(text, "latin-1")]
    if not garbled or conventions.current().encoding:
        return said, ""
    for encoding in _CANDIDATES:
        found = {text: reread(text, encoding) or text for text in said}
        if any(meaning_of(t) is Meaning.UNKNOWN is not meaning_of(found[t]) for t in garbled):
            return found, f"its annotations are read as {encoding}. If wrongly, set {ENCODING}"
    return said, (
        f"annotations such as {garbled[0][:30]!r} seem to be in another encoding than Unicode. "
        f"Name it, as in {ENCODING}=gbk, shift_jis or cp1251"
    )
