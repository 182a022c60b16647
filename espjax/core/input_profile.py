"""What a model's training windows were like, and which new windows are unlike them."""

import dataclasses
import enum
import functools
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from espjax.core import measures
from espjax.core.layout import FeatureLayout, Layout
from espjax.core.measures import MAINS, Measures, quantile

# The 1st and the 99th percentile, as nested lists. None stands for a channel that was dead.
Range: TypeAlias = list[Any]

FEWEST_WINDOWS = 8
# An amplifier's anti-aliasing filter leaves about this share of its rate untouched.
USABLE_SHARE = 0.4

_TAIL = 0.01
# Decibels outside the range, in half of the channels or in any one.
_AMPLITUDE, _SPECTRUM = (10.0, 20.0), (15.0, 30.0)
# Widths of the range outside it, in half of the features or in any one.
_FEATURES = (1.0, 5.0)
_HUM_ABOVE, _HUM_PEAK, _HUM_PEAK_ABOVE, _MAINS_PEAK = 10.0, 15.0, 5.0, 6.0
# A band is missing with a tenth of the power of the weakest training windows. Sleep moves the
# slow bands, notch filters those at the mains, and amplifiers differ near the Nyquist frequency,
# so those need a hundredth.
_WEAKEST, _MISSING, _FAST_HZ = 0.05, 10.0, 30.0
_REFERENCE_HZ = (8.0, 30.0)
# EEG falls by 20 to 30 dB a decade. Only a filter falls by 10 dB more than 40 dB a decade.
_STEEPEST, _CLIFF = 40.0, 10.0


class Flaw(enum.IntFlag):
    """What is wrong with a window. The names are the words of the `quality` column."""

    MISSING_BAND = enum.auto()
    AMPLITUDE = enum.auto()
    SPECTRUM = enum.auto()
    HUM = enum.auto()
    CLIPPING = enum.auto()
    DEAD_CHANNEL = enum.auto()
    FEATURES = enum.auto()

    @property
    def words(self) -> str:
        return "+".join(str(mark.name).lower().replace("_", " ") for mark in self) or "ok"


class Comparison(NamedTuple):
    """`lack` is a band's shortfall as a multiple of that from which it counts as missing.

    `parts` gives the channels that have each mark; for hum, which of `measures.lines` have it.
    """

    parts: dict[Flaw, Bool[np.ndarray, "window part"]]
    lack: Float[np.ndarray, "window band"]


@dataclasses.dataclass(frozen=True)
class EegProfile:
    """It is stored in the model card. Levels are in decibels, as in `Measures`.

    Attributes:
        windows: How many training windows were measured.
        reads: The band that the front end reads, in Hz.
        holds: Up to where the training files held EEG, in Hz: the end of the usable band.
        slowest_rate: The 5th percentile of the rates that the windows were recorded at.
        mains: In Hz; None if the data neither states nor shows it.
        weakest: For each band, the 5th percentile of the median channel's level, then of that
            level less the one at 8 to 30 Hz.
        dead: The share of windows in which each channel was dead.
    """

    windows: int
    reads: list[float]
    holds: float
    slowest_rate: float
    mains: float | None
    bands: list[list[float]]
    lines: list[float]
    amplitude: Range
    spectrum: Range
    hum: Range
    hum_peak: Range
    weakest: Range
    dead: list[float]

    @classmethod
    def of(
        cls,
        found: Measures,
        rates: Float[np.ndarray, " window"],
        layout: Layout,
        reads: tuple[float, float],
        mains: float | None,
    ) -> "EegProfile":
        """Takes windows that have signal, and the rate of the file that each came from."""
        bands = np.array(measures.bands(layout)).reshape(-1, 2)
        levels = _levels(found, bands)
        slowest = float(np.quantile(rates, _WEAKEST, method="lower"))
        holds = USABLE_SHARE * slowest if slowest < layout.rate else layout.rate / 2
        return cls(
            windows=len(rates),
            reads=[float(hz) for hz in reads],
            holds=min(holds, _cliff(quantile(levels[:, 0], 0.5), bands)),
            slowest_rate=slowest,
            mains=mains,
            bands=bands.tolist(),
            lines=list(measures.lines(layout)),
            weakest=_stored(quantile(levels, _WEAKEST)),
            dead=_stored(np.isnan(found.amplitude).mean(axis=0)),
            **{name: _stored(_range(values)) for name, values in found._asdict().items()},
        )

    def compare(self, found: Measures, layout: Layout) -> Comparison:
        own = self._arrays
        low, high = own["bands"].reshape(-1, 2).T
        read = (self.reads[0] <= (low + high) / 2) & ((low + high) / 2 <= self.reads[1])
        # Both, since a low gain lowers only the one, and a seizure only the other.
        shortfall = (own["weakest"] - _levels(found, np.column_stack([low, high]))).min(axis=1)
        steady = (low >= _FAST_HZ) & (low < USABLE_SHARE * layout.rate)
        steady &= ~np.any([(low <= hz) & (hz < high) for hz in MAINS], axis=0)
        lack = np.nan_to_num(shortfall) / np.where(steady, _MISSING, 2 * _MISSING)
        lack *= read & (low < self.holds)

        amplitude = _far(_outside(found.amplitude, own["amplitude"]), _AMPLITUDE)
        apart = (_outside(found.spectrum, own["spectrum"]) * read).max(axis=-1, initial=0)
        explained = amplitude.any(axis=1) | (lack >= 1).any(axis=1)
        hum = (found.hum > own["hum"][1] + _HUM_ABOVE) & (
            found.hum_peak > np.maximum(own["hum_peak"][1] + _HUM_PEAK_ABOVE, _HUM_PEAK)
        )
        parts = {
            Flaw.AMPLITUDE: amplitude,
            Flaw.SPECTRUM: _far(apart, _SPECTRUM) & ~explained[:, None],
            Flaw.HUM: hum.any(axis=1),
        }
        return Comparison(parts, lack)

    @functools.cached_property
    def _arrays(self) -> dict[str, np.ndarray]:
        return {name: np.array(own, float) for name, own in dataclasses.asdict(self).items()}


@dataclasses.dataclass(frozen=True)
class FeatureProfile:
    """`features` is the range of each of `measures.feature_values`."""

    windows: int
    features: Range

    @classmethod
    def of(cls, values: Float[np.ndarray, "window channel feature"]) -> "FeatureProfile":
        usual = _range(values)
        # A rare event's indicator has its whole range in the tails.
        whole = np.stack([values.min(axis=0), values.max(axis=0)])
        return cls(len(values), np.where(usual[0] < usual[1], usual, whole).tolist())

    def far_off(
        self, values: Float[np.ndarray, "window channel feature"]
    ) -> Bool[np.ndarray, "window value"]:
        low, high = limits = np.array(self.features)
        with np.errstate(divide="ignore", invalid="ignore"):
            # Rounding must not count as a change in a feature that was constant.
            widths = _outside(values, limits) / np.maximum(high - low, 1e-4 * np.abs(high))
        # A unit that is too large leaves a positive feature near 0, and so near its range.
        collapsed = (values > 0) & (values < low / 10)
        widths = np.maximum(np.where(np.isnan(widths), 0, widths), collapsed * _FEATURES[0])
        return _far(widths.reshape(len(values), -1), _FEATURES)


InputProfile: TypeAlias = EegProfile | FeatureProfile


def read_profile(fields: dict[str, Any], layout: Layout) -> InputProfile:
    """Raises TypeError or ValueError for one that does not describe windows of `layout`."""
    channels = len(layout.channels)
    if isinstance(layout, FeatureLayout):
        profile: InputProfile = FeatureProfile(**fields)
        shapes: dict[str, tuple[int, ...]] = {"features": (2, channels, layout.features[0])}
    else:
        profile = EegProfile(**fields)
        bands, lines = len(measures.bands(layout)), len(measures.lines(layout))
        shapes = {
            "reads": (2,),
            "holds": (),
            "slowest_rate": (),
            "bands": (bands, 2) if bands else (0,),
            "amplitude": (2, channels),
            "spectrum": (2, channels, bands),
            "hum": (2, channels, lines),
            "hum_peak": (2, channels, lines),
            "weakest": (2, bands),
            "dead": (channels,),
        }
    for name, shape in shapes.items():
        if fields[name] is None or np.array(fields[name], float).shape != shape:
            raise ValueError(f"profile.{name} does not fit {layout}")
    return profile


def mains_in(found: Measures, layout: Layout) -> float | None:
    """Returns the mains frequency whose hum stands out in a quarter of the channels' windows."""
    lines = measures.lines(layout)
    if not lines or not len(found.hum_peak):
        return None
    peaks = np.nan_to_num(quantile(found.hum_peak.reshape(-1, len(lines)), 0.75))
    line = lines[int(peaks.argmax())]
    return next(hz for hz in MAINS if line % hz == 0) if peaks.max() >= _MAINS_PEAK else None


def _levels(
    found: Measures, bands: Float[np.ndarray, "band 2"]
) -> Float[np.ndarray, "window 2 band"]:
    level = quantile(found.spectrum.swapaxes(0, 1), 0.5)
    middle = (bands[:, 0] >= _REFERENCE_HZ[0]) & (bands[:, 1] <= _REFERENCE_HZ[1])
    reference = level[:, middle].mean(axis=1, keepdims=True) if middle.any() else level
    return np.stack([level, level - reference], axis=1)


def _cliff(level: Float[np.ndarray, " band"], bands: Float[np.ndarray, "band 2"]) -> float:
    """Returns the frequency from which a low-pass filter has removed the EEG, if one has."""
    flattened = level + _STEEPEST * np.log10(bands.mean(axis=1))
    # A rhythm stands out of the slow bands, and what follows it is no cliff.
    flattened[bands[:, 1] <= _REFERENCE_HZ[1] / 2] = -np.inf
    # Nor is a notch filter's dip, after which the EEG returns.
    onwards = np.fmax.accumulate(flattened[::-1])[::-1]
    kept = (onwards >= np.fmax.accumulate(flattened) - _CLIFF) | (bands[:, 0] < _FAST_HZ)
    return float(bands[~kept, 0].min(initial=np.inf))


def _range(values: Float[np.ndarray, "window *rest"]) -> Float[np.ndarray, "2 *rest"]:
    return np.stack([quantile(values, _TAIL), quantile(values, 1 - _TAIL)])


def _stored(values: np.ndarray) -> list[Any]:
    return np.where(np.isfinite(values), values.astype(float).round(2), np.array(None)).tolist()


def _outside(values: np.ndarray, limits: np.ndarray) -> np.ndarray:
    return np.fmax(np.maximum(limits[0] - values, values - limits[1]), 0)


def _far(
    distance: Float[np.ndarray, "window part"], limits: tuple[float, float]
) -> Bool[np.ndarray, "window part"]:
    many = distance >= limits[0]
    return (many & (many.mean(axis=1, keepdims=True) >= 0.5)) | (distance >= limits[1])
