"""What the formats that MNE reads share.

MNE decodes the samples. It closes a file's pauses without a word and drops the annotations
that lie past the file's end, so each format's module sees to those itself.
"""

import contextlib
import dataclasses
import functools
import io
import re
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from espjax.eeg.file import Annotation, check_annotation_count
from espjax.eeg.formats.common.stretches import StretchSignal, damaged, file_identity
from espjax.errors import InputError, import_extra

# MNE's log level is global, and opening a file changes it for a moment.
_OPENING = threading.Lock()
_VOLTS = 107  # FIFF_UNIT_V


@dataclasses.dataclass(frozen=True)
class Opener:
    """How to open a file again, in any process.

    Attributes:
        reader: The name of a Raw class below `mne.io`.
        options: Its keyword arguments; a value that is itself such pairs becomes a dict.
    """

    path: Path
    format: str
    reader: str
    options: tuple[tuple[str, Any], ...] = ()

    def raw_class(self) -> Any:
        module, _, name = f"mne.io.{self.reader}".rpartition(".")
        try:
            import_extra("mne", "formats")
        except InputError as error:
            raise InputError(f"{self.path}: is {self.format}. {error}") from error
        return getattr(import_extra(module, "formats"), name)

    def open(self, raw_class: Any, verbose: str) -> Any:
        options = {key: dict(v) if isinstance(v, tuple) else v for key, v in self.options}
        with self.failing_by_name():
            return raw_class(self.path, **options, verbose=verbose)

    @contextlib.contextmanager
    def failing_by_name(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        # MNE raises errors of many kinds on a damaged file.
        except Exception as error:
            cause = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
            raise damaged(self.path, f"cannot be read as {self.format} ({cause})") from error


@dataclasses.dataclass(frozen=True)
class Opened:
    """A file as MNE sees it.

    Attributes:
        marks: All of its annotations, also those that MNE would drop.
    """

    opener: Opener
    raw: Any
    marks: list[Annotation]
    warnings: list[str]

    def labels(self) -> list[str]:
        """Undoes MNE's numbering of equal names, since `C3-1` would be taken for a pair."""
        repeated = "".join(text for text in self.warnings if "names are not unique" in text)
        stems = [re.sub(r"-\d+$", "", name) for name in self.raw.ch_names]
        pairs = zip(self.raw.ch_names, stems, strict=True)
        return [stem if repr(stem) in repeated else name for name, stem in pairs]

    def stated_channels(self) -> dict[str, Any]:
        """Returns the types and faults. MNE's type is `eeg` where a file states none."""
        types = self.raw.get_channel_types()
        units = [channel["unit"] for channel in self.raw.info["chs"]]
        return {
            "types": [None if kind == "eeg" else kind for kind in types],
            "faults": [None if unit == _VOLTS else "is not a voltage" for unit in units],
        }

    def signal(
        self,
        samples: int | None = None,
        labels: Sequence[str] | None = None,
        gains: Sequence[float] | None = None,
        **channels: Any,
    ) -> StretchSignal:
        """`gains` turn MNE's numbers into microvolts, where those are not volts."""
        data = tuple(map(Path, self.raw.filenames))
        scale = np.full(len(self.raw.ch_names), 1e6) if gains is None else np.array(gains)
        return StretchSignal(
            self.opener.path,
            labels or self.labels(),
            self.raw.info["sfreq"],
            int(self.raw.n_times) if samples is None else samples,
            functools.partial(_read, self.opener, data, scale),
            data=data,
            **channels,
        )


def open_with_mne(opener: Opener, decode: Callable[[str], str] = str) -> Opened:
    marks: list[Annotation] = []
    chain: set[Path] = set()

    class Watched(opener.raw_class()):  # type: ignore[misc]
        def set_annotations(self, annotations: Any, *args: Any, **kwargs: Any) -> Any:
            marks.extend(marks_of(opener.path, annotations, decode))
            return super().set_annotations(annotations, *args, **kwargs)

        def _read_raw_file(self, name: Path, *args: Any, **kwargs: Any) -> Any:
            """MNE would follow for ever a FIF file that was renamed to its own continuation."""
            if Path(name).resolve() in chain:
                raise ValueError("it goes on in itself, so its files may have been renamed")
            chain.add(Path(name).resolve())
            return super()._read_raw_file(name, *args, **kwargs)

    # MNE logs to standard output, where a command's results go.
    with (
        _OPENING,
        contextlib.redirect_stdout(io.StringIO()),
        warnings.catch_warnings(record=True, action="always") as caught,
    ):
        raw = opener.open(Watched, "warning")
    return Opened(opener, raw, marks, [str(warning.message) for warning in caught or ()])


def marks_of(path: Path, annotations: Any, decode: Callable[[str], str] = str) -> list[Annotation]:
    if annotations is None:
        return []
    check_annotation_count(path, len(annotations))
    columns = zip(annotations.onset, annotations.duration, annotations.description, strict=True)
    return [
        Annotation(float(onset), float(length) if length > 0 else None, decode(str(text)))
        for onset, length, text in columns
    ]


def _read(
    opener: Opener,
    data: Sequence[Path],
    gains: Float[np.ndarray, " channel"],
    rows: Sequence[int],
    first: int,
    stop: int,
) -> Float[np.ndarray, "row sample"]:
    with _OPENING:
        raw = _raw(opener, tuple(map(file_identity, (opener.path, *data))))
    with opener.failing_by_name():
        values = raw.get_data(list(rows), first, stop)
    if values.shape[1] != stop - first:
        raise InputError(f"{opener.path}: became shorter while in use. Run again.")
    return values * gains[list(rows), None]


@functools.lru_cache(maxsize=4)
def _raw(opener: Opener, identity: tuple[str, ...]) -> Any:
    """Few are kept, since an EEGLAB file without `.fdt` stays in memory with its samples."""
    return opener.open(opener.raw_class(), "error")
