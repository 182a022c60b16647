"""Checks the data's quality on a bounded sample of a plan's windows, once for all its folds."""

import collections
import dataclasses
import functools
import math
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Int

from espjax.config.settings import Settings
from espjax.core.input_profile import (
    FEWEST_WINDOWS,
    EegProfile,
    FeatureProfile,
    Flaw,
    InputProfile,
    mains_in,
)
from espjax.core.layout import FeatureLayout, Layout, Piece, WindowReader
from espjax.core.measures import Measures, feature_values, measure, quantile
from espjax.core.sampling import evenly
from espjax.eeg.full_band import as_stored, lowest_rate
from espjax.eeg.stored import ArraySignal
from espjax.errors import some_of
from espjax.evaluation.predictions import rows_by
from espjax.features.front_end import FrontEnd, band_read_by
from espjax.inference.input_check import ENOUGH_WINDOWS, InputCheck
from espjax.protocol.folds import Fold, inside
from espjax.protocol.plan import Plan, read_as
from espjax.run_folder.model_card import CARD_FILE, ModelCard

_WINDOWS, _FEATURE_ROWS, _FOLD_WINDOWS = 500, 4000, 32
_MOST_FILES, _MOST_VALUES = 1000, 2**28
_USUAL_MAINS = 60.0


@dataclasses.dataclass(frozen=True)
class _Sample:
    """Measured rows of `plan.windows` that have signal. Of EEG, the piece keeps no samples."""

    rows: Int[np.ndarray, " window"]
    piece: Piece
    measures: Measures | None

    def __getitem__(self, chosen: np.ndarray) -> "_Sample":
        found = self.measures and Measures(*(values[chosen] for values in self.measures))
        return _Sample(self.rows[chosen], Piece(*(part[chosen] for part in self.piece)), found)

    @classmethod
    def join(cls, samples: list["_Sample"]) -> "_Sample":
        found = [sample.measures for sample in samples if sample.measures]
        return cls(
            np.concatenate([sample.rows for sample in samples]),
            Piece(*map(np.concatenate, zip(*(sample.piece for sample in samples), strict=True))),
            Measures(*map(np.concatenate, zip(*found, strict=True))) if found else None,
        )


@dataclasses.dataclass(frozen=True, eq=False)
class QualityCheck:
    """Nothing is read until it is asked for."""

    plan: Plan

    @functools.cached_property
    def mains(self) -> float | None:
        """In Hz: what the dataset states, or else what its hum shows."""
        return self.plan.cohort.mains or (
            self._mains(self._sample) if len(self.plan.windows) else None
        )

    def with_mains(self, settings: Settings) -> Settings:
        """Gives the data's mains to each front end that leaves it open."""
        front_end = settings.front_end
        if front_end.get("mains", 0) is None:
            mains = _mains_of_run(settings.train.init_from)
            front_end = front_end | {
                "mains": self.mains or _USUAL_MAINS if mains is None else mains
            }
        members, candidates = (
            tuple(part._replace(settings=self.with_mains(part.settings)) for part in parts)
            for parts in (settings.members, settings.candidates)
        )
        return dataclasses.replace(
            settings, front_end=front_end, members=members, candidates=candidates
        )

    def profile(
        self, fold: Fold, layout: Layout, reads: tuple[float, float]
    ) -> InputProfile | None:
        """Describes a fold's training windows; None if they are too few."""
        if layout != self.plan.layout:  # The model reads only some of the channels.
            return QualityCheck(read_as(self.plan, layout)).profile(fold, layout, reads)
        windows = self.plan.windows
        own = inside(windows, fold.train, self.plan) & ~windows.overlapping
        sample = self._sample[own[self._sample.rows]]
        own[sample.rows] = False
        if len(sample.rows) < _FOLD_WINDOWS and own.any():
            sample = _Sample.join([sample, self._read(evenly(np.flatnonzero(own), _FOLD_WINDOWS))])
        return self._profile(sample, reads)

    def notices(self, front_ends: list[FrontEnd]) -> list[str]:
        """Names the files that a model of the usual files would refuse, or mostly mark."""
        plan, reads = self.plan, band_read_by(front_ends)
        by_rate = InputCheck(plan.layout, None, reads)
        slow = {
            self._name(index): f"{self._rate(index):g}"
            for index in np.unique(plan.windows.recording)
            if by_rate.too_slow(self._rate(index))
        }
        notices = self._unusual_files(reads, set(slow))
        if slow:
            notices.append(
                f"{some_of(slow)}: recorded at {some_of(slow.values())} Hz, so without the top of "
                f"the band that the model reads, up to {reads[1]:.0f} Hz. A model can tell such "
                "files from the others. Leave them out, or set --config.data.resample_to to "
                "their rate."
            )
        for removed in dict.fromkeys(getattr(own, "mains", None) for own in front_ends):
            if removed and self.mains and removed != self.mains:
                notices.append(
                    f"The front end removes mains hum at {removed} Hz, but this data's mains is "
                    f"{self.mains:g} Hz. Set --config.front_end.mains={self.mains:g}."
                )
        return notices

    def _unusual_files(self, reads: tuple[float, float], known: set[str]) -> list[str]:
        sample = self._sample
        if not len(sample.rows):
            return []
        names = np.array([self._name(i) for i in self.plan.windows.recording[sample.rows]], object)
        files = {name: rows for (name,), rows in rows_by(names).items()}
        profile = self._profile(sample[self._usual(sample, list(files.values()))], reads)
        if isinstance(profile, EegProfile):  # A channel that is dead throughout is news here.
            profile = dataclasses.replace(profile, dead=[0.0] * len(profile.dead))
        check = InputCheck(self.plan.layout, profile, reads, "the other files")
        marks, found = check.marks(sample.piece, sample.measures), collections.defaultdict(list)
        for name, rows in files.items():
            for mark in Flaw(int(np.bitwise_or.reduce(marks.flags[rows]))):
                # An artefact is enough to change a window or two in this way.
                weak = mark in Flaw.SPECTRUM | Flaw.FEATURES and len(rows) < ENOUGH_WINDOWS
                if name not in known and not weak and np.mean(marks.flags[rows] & mark > 0) > 0.6:
                    found[mark].append(name)
        notices = []
        for mark, odd in found.items():
            own = sample[np.concatenate([files[name] for name in odd])]
            words = check.describe(mark, check.marks(own.piece, own.measures))
            notices.append(f"{some_of(odd)}: most windows {words}")
        return notices

    def _usual(self, sample: _Sample, files: list[np.ndarray]) -> Bool[np.ndarray, " window"]:
        """Returns the half of the files that are most alike, so that odd ones hide no others."""
        if found := sample.measures:
            levels = np.concatenate([found.amplitude[..., None], found.spectrum, found.hum], -1)
        else:
            assert isinstance(self.plan.layout, FeatureLayout)
            levels = np.arcsinh(feature_values(sample.piece, self.plan.layout))
        levels = levels.reshape(len(levels), -1)
        summary = np.stack([quantile(levels[rows], 0.5) for rows in files])

        def distance(point: np.ndarray) -> np.ndarray:
            return np.nansum((summary - point).astype(float) ** 2, axis=1)

        central = summary[distance(quantile(summary, 0.5)).argmin()]
        usual = np.zeros(len(levels), bool)
        for file in np.argsort(distance(central), kind="stable")[: (len(files) + 1) // 2]:
            usual[files[file]] = True
        return usual

    @functools.cached_property
    def _sample(self) -> _Sample:
        plan = self.plan
        regular = np.flatnonzero(~plan.windows.overlapping)
        if isinstance(plan.layout, FeatureLayout):
            return self._read(evenly(regular, _FEATURE_ROWS))
        files = list(rows_by(plan.windows.recording[regular]).items())
        signals = [as_stored(plan.recordings[index].recording.signal) for (index,), _ in files]
        window = math.prod(plan.layout.shape)
        # An array is loaded whole, however little of it is read.
        loaded = [len(s.channels) * s.length(s.rate) * isinstance(s, ArraySignal) for s in signals]
        cost = max(sum(loaded) // len(loaded), ENOUGH_WINDOWS * window)
        chosen = evenly(np.arange(len(files)), min(max(_MOST_VALUES // cost, 1), _MOST_FILES))
        each = max(min(_WINDOWS, _MOST_VALUES // window) // len(chosen), ENOUGH_WINDOWS)
        return self._read(regular[np.concatenate([evenly(files[i][1], each) for i in chosen])])

    def _read(self, rows: Int[np.ndarray, " window"]) -> _Sample:
        layout, windows = self.plan.layout, self.plan.windows[rows]
        signals = [placed.recording.signal for placed in self.plan.recordings]
        parts, first = [], 0
        reader = WindowReader(signals, layout, checks_electrodes=True)
        for piece in reader.pieces(windows.recording, windows.start, 1):
            own, first = rows[first:][: len(piece.has_signal)], first + len(piece.has_signal)
            if isinstance(layout, FeatureLayout):
                parts.append(_Sample(own, piece, None))
            else:
                bare = piece._replace(microvolts=np.zeros((len(own), 0)))
                parts.append(_Sample(own, bare, measure(piece, layout)))
        whole = _Sample.join(parts)
        return whole[whole.piece.has_signal]

    def _profile(self, sample: _Sample, reads: tuple[float, float]) -> InputProfile | None:
        layout = self.plan.layout
        if len(sample.rows) < FEWEST_WINDOWS:
            return None
        if isinstance(layout, FeatureLayout):
            return FeatureProfile.of(feature_values(sample.piece, layout))
        assert sample.measures
        rates = np.array([self._rate(index) for index in self.plan.windows.recording[sample.rows]])
        mains = self.plan.cohort.mains or self._mains(sample)
        return EegProfile.of(sample.measures, rates, layout, reads, mains)

    def _mains(self, sample: _Sample) -> float | None:
        return mains_in(sample.measures, self.plan.layout) if sample.measures else None

    def _rate(self, recording: int) -> float:
        return lowest_rate(
            self.plan.recordings[recording].recording.signal, self.plan.layout.channels
        )

    def _name(self, recording: int) -> str:
        path, root = self.plan.recordings[recording].recording.signal.path, self.plan.cohort.root
        return (path.relative_to(root) if root in path.parents else path).as_posix()


def _mains_of_run(run: str | None) -> float | None:
    """Weights fit only the rows of the spectrogram that they were trained on."""
    for card in sorted(Path(run).expanduser().glob(f"f*/*/{CARD_FILE}")) if run else ():
        return ModelCard.read(card.parent).front_end.get("mains")
    return None
