"""Opens an EEG file of any format that espjax reads."""

import dataclasses
import logging
import math
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float32

from espjax.eeg.channels import log_left_out
from espjax.eeg.file import EegFile
from espjax.eeg.formats.arrays import open_array
from espjax.eeg.formats.brainvision import open_brainvision
from espjax.eeg.formats.common.unread import how_to_convert
from espjax.eeg.formats.edf_file import open_edf
from espjax.eeg.formats.eeglab import open_eeglab
from espjax.eeg.formats.epilepsiae import open_epilepsiae
from espjax.eeg.formats.fif import open_fif
from espjax.eeg.formats.nihon_kohden import open_nihon_kohden
from espjax.eeg.formats.persyst import open_persyst
from espjax.eeg.formats.swec_hdf5 import open_swec_hdf5
from espjax.eeg.montage import MONTAGES
from espjax.eeg.stored import StoredSignal
from espjax.errors import InputError

EDF_SUFFIXES = (".edf", ".bdf")
ARRAY_SUFFIXES = (".mat", ".npy")
# Of two files that differ only in their suffix, the earlier one here is read.
_OPENERS = {
    ".vhdr": open_brainvision,
    ".eeg": open_nihon_kohden,
    ".lay": open_persyst,
    ".fif": open_fif,
    ".set": open_eeglab,
    ".head": open_epilepsiae,
}
RECORDING_SUFFIXES = (*EDF_SUFFIXES, *_OPENERS)
EEG_SUFFIXES = (*RECORDING_SUFFIXES, *ARRAY_SUFFIXES)
RECORDING_FILES = f".*[.](?:{'|'.join(suffix[1:] for suffix in RECORDING_SUFFIXES)})"
_HEADERS = {".vmrk": ".vhdr", ".fdt": ".set", ".dat": ".lay", ".data": ".head"}


@dataclasses.dataclass(frozen=True)
class Eeg:
    """Samples in microvolts, their channels' names, and their rate in Hz."""

    microvolts: Float32[np.ndarray, "channel sample"]
    channels: tuple[str, ...]
    rate: float


def open_file(path: Path, rate: float | None = None) -> EegFile:
    """Opens a file without logging its notices. `rate` is for a file that states none."""
    suffix = path.suffix.lower()
    if suffix in EDF_SUFFIXES:
        return open_edf(path)
    if suffix in ARRAY_SUFFIXES:
        return EegFile(path, None, ((0.0, open_array(path, rate)),))
    if suffix in _OPENERS:
        return _OPENERS[suffix](path)
    if suffix == ".h5":  # Too common a suffix to be looked for in folders.
        return open_swec_hdf5(path)
    if suffix in _HEADERS:
        raise InputError(f"{path}: only part of a recording. Give its {_HEADERS[suffix]} file.")
    cause = how_to_convert(path) or f"not an EEG file. Give one of: {', '.join(EEG_SUFFIXES)}"
    raise InputError(f"{path}: {cause}.")


def open_signals(path: Path, rate: float | None = None) -> list[tuple[float, StoredSignal]]:
    """Returns `EegFile.parts`, and logs the file's notices."""
    file = open_file(path, rate)
    for notice in file.notices:
        logging.getLogger("espjax").warning("%s: %s.", path, notice)
    return list(file.parts)


def read_eeg(
    path: str | os.PathLike[str],
    channels: str | Sequence[str] | None = None,
    rate: float | None = None,
) -> Eeg:
    """Reads a whole file, in microvolts.

    It may be EDF, EDF+, BDF, BrainVision, EEGLAB, FIF, Nihon Kohden, Persyst, `.mat` or `.npy`.

    Args:
        channels: Names, or a montage's name. They are derived where the file does not
            hold them as such. By default, the file's EEG channels.
        rate: Resamples to this many Hz. For an array that states no rate, this is its rate.

    Raises:
        InputError: If the file cannot be one continuous array of these channels.
    """
    path = Path(path)
    if rate is not None and not 0 < rate < math.inf:
        raise InputError(f"{path}: {rate} is not a rate. Give a positive number of Hz.")
    (_, signal), *later = open_signals(path, rate)
    if later:
        gap = f"a gap from {signal.duration:g} s to {later[0][0]:g} s"
        cause = gap if later[0][0] > signal.duration + 1e-6 else f"a break at {later[0][0]:g} s"
        raise InputError(
            f"{path}: the recording has {cause}, so "
            "it is not one array. Pass its folder as --data, which keeps the pieces apart."
        )
    if channels is None and not signal.channels:
        raise InputError(
            f"{path}: none of its channels is EEG in volts: {', '.join(signal.labels[:20])}. "
            "Ask for channels by name."
        )
    if channels is None:
        log_left_out(path, signal.left_out())
    if isinstance(channels, str):
        channels = MONTAGES.get(channels, (channels,))
    names = signal.channels if channels is None else tuple(channels)
    rate = float(rate or (signal.rate if channels is None else signal.rate_of(names)))
    return Eeg(signal.read(names, rate, 0, signal.length(rate)), names, rate)
