"""The formats that espjax knows by name only, and how to convert each."""

from pathlib import Path

_VIEWER = "Export it as EDF+ from {}"
_MNE = "Convert it with MNE: mne.io.{}(path).save('NAME_eeg.fif')"
_NEO = "Read it with the neo package, and save it as EDF+ with edfio"
_FORMATS = {
    ".erd": ("Natus (XLTEK)", _VIEWER.format("NeuroWorks")),
    ".e": ("Natus Nicolet", _VIEWER.format("the Nicolet reader")),
    ".trc": ("Micromed", _VIEWER.format("SystemPlus or Brain Quick")),
    ".ezdata": ("Cadwell", _VIEWER.format("Arc")),
    ".nwb": ("NWB", "Read its ElectricalSeries with pynwb, and save it as EDF+ with edfio"),
    ".mefd": ("MEF3", "Read it with pymef, and save it as EDF+ with edfio"),
    ".mef": ("MEF", "Read it with the Mayo Clinic's MEF tools, and save it as EDF+"),
    ".mff": ("EGI", _MNE.format("read_raw_egi")),
    ".cnt": ("Neuroscan or ANT", _MNE.format("read_raw_cnt") + ", or with read_raw_ant"),
    ".cdt": ("Curry", _MNE.format("read_raw_curry")),
    ".gdf": ("GDF", _MNE.format("read_raw_gdf")),
    ".ahdr": ("BrainVision's protected format", _MNE.format("read_raw_brainvision")),
    ".ncs": ("Neuralynx", _NEO),
    **dict.fromkeys((f".ns{number}" for number in range(1, 7)), ("Blackrock", _NEO)),
    ".xdf": ("XDF", "Read it with pyxdf, and save it as EDF+ with edfio"),
    ".rec": ("The suffix .rec", "If it is EDF, rename it to .edf"),
    **dict.fromkeys((".edf.gz", ".bdf.gz", ".fif.gz"), ("Compressed EEG", "Unpack it")),
}
# Two formats are folders, which these files inside give away.
UNREAD_FILES = rf".*(?:{'|'.join(_FORMATS).replace('.', '[.]')}|[.]tmet)|signal1[.]bin"


def how_to_convert(path: Path) -> str | None:
    """Names the format of a file that is not read, and the remedy, without a full stop."""
    for suffix, (name, remedy) in _FORMATS.items():
        if path.name.lower().endswith(suffix):
            return f"{name} is not read. {remedy}"
    return None
