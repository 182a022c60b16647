"""EEGLAB: a `.set` file, with its samples inside or in an `.fdt` file."""

import dataclasses
from pathlib import Path

from espjax.eeg.file import EegFile
from espjax.eeg.formats.common.pauses import CUT, paused_file
from espjax.eeg.formats.common.stretches import damaged, file_size
from espjax.eeg.formats.common.through_mne import Opener, open_with_mne
from espjax.eeg.formats.matlab import check_mat
from espjax.errors import InputError


def open_eeglab(path: Path) -> EegFile:
    check_mat(path)
    try:
        opened = open_with_mne(Opener(path, "EEGLAB", "eeglab.eeglab.RawEEGLAB"))
    except InputError as error:
        if "number of trials" not in str(error):
            raise
        raise InputError(
            f"{path}: holds epochs, which espjax does not read. Give the continuous recording."
        ) from error
    raw, notices = opened.raw, []
    samples = stated = int(raw.n_times)
    if (data := Path(raw.filenames[0])).suffix.lower() == ".fdt":
        samples = file_size(data) // (4 * len(raw.ch_names))
        if samples > stated:
            raise damaged(
                path, f"{data.name} is larger than it states, so they do not belong together"
            )
        if data.stem.lower() != path.stem.lower():
            notices.append("it names the samples of a file with another name, which are read")
    if any("onset that is NaN" in text for text in opened.warnings):
        notices.append("events that have no time are left out")
    whole = opened.signal(samples, **opened.stated_channels())
    # Where all types are numbers, EEGLAB and ERPLAB give a boundary this one.
    marks = [
        dataclasses.replace(mark, text=CUT) if mark.text in ("-99", "-99.0") else mark
        for mark in opened.marks
    ]
    return paused_file(whole, None, (), marks, notices, stated)
