"""What MLSPred-Bench's authors define and publish for its twelve benchmarks."""

import dataclasses

from espjax.core.cohort import Credit
from espjax.core.timing import format_duration
from espjax.eeg.montage import MONTAGES
from espjax.errors import InputError

FORMAT = "mlspred_bench"
NUMBERS = range(1, 13)
RATE = 256.0
WINDOW_SECONDS = 5
SAMPLES = 1280
CHANNELS = MONTAGES["tcp20"]
# Our name of each split, and theirs.
SPLITS = {"train": "train", "validation": "valid", "test": "tests"}

CREDIT = Credit(
    description="MLSPred-Bench: twelve benchmarks of patient-independent seizure prediction, cut "
    "from the TUH EEG Seizure Corpus (TUSZ) as 5 s windows of 20 bipolar channels at 256 Hz.",
    citation="Mohammad U, Saeed F (2025). MLSPred-bench: Transforming electroencephalography "
    "(EEG) datasets into machine learning-ready epileptic seizure prediction benchmarks. "
    "MethodsX 15:103574. doi:10.1016/j.mex.2025.103574\n"
    "Shah V et al. (2018). The Temple University Hospital Seizure Detection Corpus. "
    "Frontiers in Neuroinformatics 12:83. doi:10.3389/fninf.2018.00083",
    licence="The signal is TUSZ's, under Temple University's data use agreement.",
    homepage="https://github.com/pcdslab/MLSPred-Bench",
)

# Windows for train, validation and test, as the authors' notebooks print their arrays' shapes.
_PUBLISHED = (
    (20064, 19344, 6096),
    (16224, 17184, 5376),
    (12336, 11808, 4272),
    (33240, 33480, 11520),
    (30840, 29520, 10680),
    (22680, 19200, 8640),
    (32760, 25200, 12240),
    (29880, 23400, 10800),
    (24120, 16560, 8640),
    (7200, 5760, 2880),
    (14400, 11520, 5760),
    (7200, 3600, 2880),
)
_DOUBLE_SIZED = 11


@dataclasses.dataclass(frozen=True)
class Benchmark:
    """One of BM1 to BM12. Durations are in seconds."""

    number: int

    def __post_init__(self) -> None:
        if self.number not in NUMBERS:
            raise InputError(f"protocol.benchmark: there is no BM{self.number}. Give 1 to 12.")

    @property
    def preictal(self) -> int:
        """The authors call this SPH."""
        return 60 * (2, 5, 15, 30)[(self.number - 1) // 3]

    @property
    def horizon(self) -> int:
        """The authors call this SOP."""
        return 60 * (1, 2, 5)[(self.number - 1) % 3]

    @property
    def windows_per_span(self) -> int:
        return self.preictal // WINDOW_SECONDS

    @property
    def timing(self) -> dict[str, str]:
        """Interictal EEG comes from another session, so no margin applies."""
        horizon, preictal = format_duration(self.horizon), format_duration(self.preictal)
        return {"horizon": horizon, "preictal": preictal, "interictal_margin": "0s"}

    def published(self, split: str) -> str:
        windows = _PUBLISHED[self.number - 1][list(SPLITS).index(split)]
        if self.number == _DOUBLE_SIZED:
            return f"{windows} windows, of which {windows // 2} appear to be unfilled rows"
        return f"{windows} windows"

    def file_stem(self, split: str) -> str:
        """Returns the authors' name of a split's files, up to `_values` or `_labels`."""
        return (
            f"tuhszr_sngfld_unscld_unfilt_blcrnd_srate256Hz_bmrk{self.number:02d}"
            f"_sph{self.preictal // 60:02d}m_sop{self.horizon // 60:02d}m"
            f"_seg05s_ovr00s_fold00_tuhstd_{SPLITS[split]}"
        )

    def __str__(self) -> str:
        return (
            f"BM{self.number} (preictal {self.preictal // 60}min, horizon {self.horizon // 60}min)"
        )
