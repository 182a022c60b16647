"""The builders that plain TFDS calls find, such as `mlspred_bench/bm04_cwt`."""

import dataclasses
import functools
import logging
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import tensorflow_datasets as tfds

from espjax.config import base_config
from espjax.config.settings import settings_of
from espjax.core.cohort import UNLABELLED, Credit
from espjax.datasets.builder import Contents, WindowBuilder, read_metadata
from espjax.datasets.shards import cut_shards
from espjax.datasets.store import still_computed
from espjax.eeg.montage import MONTAGES
from espjax.errors import InputError
from espjax.features import make_front_end
from espjax.features.front_end import FrontEnd
from espjax.protocol.plan import Plan, make_plans
from espjax.protocol.windows import Windows
from espjax.sources import mlspred, tusz
from espjax.sources.common.findings import log_notices
from espjax.sources.common.folders import Source
from espjax.sources.mlspred import benchmarks
from espjax.sources.mlspred.benchmarks import Benchmark
from espjax.sources.registry import SOURCES, read_cohort

_INPUTS = {
    "raw": "Microvolts",
    "cwt": "Log power of a Morlet wavelet transform, pooled in time",
    "stft": "Log spectrograms without the mains bands",
}


@dataclasses.dataclass(eq=False)
class WindowConfig(tfds.core.BuilderConfig):
    """Which inputs, and for MLSPred-Bench which benchmark."""

    inputs: str = "raw"
    benchmark: int | None = None
    repeat_interictal: bool = True


def _benchmark_configs() -> Iterator[WindowConfig]:
    for benchmark in map(Benchmark, benchmarks.NUMBERS):
        for inputs, description in _INPUTS.items():
            for repeat, suffix in ((True, ""), (False, "_no_repeats")):
                block = "for each seizure" if repeat else "for each patient"
                yield WindowConfig(
                    name=f"bm{benchmark.number:02d}_{inputs}{suffix}",
                    description=f"{benchmark}, with an interictal block {block}. {description}.",
                    inputs=inputs,
                    benchmark=benchmark.number,
                    repeat_interictal=repeat,
                )


class PublicBuilder(WindowBuilder, skip_registration=True):  # type: ignore[call-arg]
    """One dataset's labelled windows, under espjax's usual protocol.

    The splits are the dataset's own, or else one for each subject.

    Args:
        source_dir: The dataset as its publisher ships it; TFDS's `manual_dir` does too.
            Not needed once it is built. If given, a build from other files is refused.
    """

    BUILDER_CONFIGS: ClassVar = [
        WindowConfig(name=name, description=f"{text}.", inputs=name)
        for name, text in _INPUTS.items()
    ]
    MANUAL_DOWNLOAD_INSTRUCTIONS = "`espjax download` fetches the data, or says how to get it."

    source: ClassVar[Source]
    also_takes: ClassVar[tuple[str, ...]] = ()
    seconds: ClassVar[int] = 10

    def __init__(self, *, source_dir: Any = None, **kwargs: Any) -> None:
        self._source_dir, self._channels = source_dir, MONTAGES.get(self.source.montage or "", ())
        super().__init__(**kwargs)
        self._original_state["source_dir"] = source_dir  # What TFDS pickles.

    def is_prepared(self) -> bool:
        """With a `source_dir`, `download_and_prepare` must first compare the files."""
        return bool(read_metadata(Path(self.data_dir))) and self._source_dir is None

    def _is_whole(self, contents: Contents) -> bool:
        """A named dataset is never replaced unasked, since published work may rest on it."""
        if is_whole := super()._is_whole(contents):
            paths = self.shard_paths(contents, Path(self.data_dir))
            if not all(still_computed(paths[n][0], own[0]) for n, own in contents.splits.items()):
                logging.getLogger("espjax").warning(
                    "%s holds other values than espjax computes from these files today. "
                    "Delete it to build anew.",
                    self.data_dir,
                )
        return is_whole

    @functools.cached_property
    def _front_end(self) -> FrontEnd:
        inputs = self.builder_config.inputs
        settings = {"name": inputs} | ({"mains": self.source.mains} if inputs == "stft" else {})
        return make_front_end(settings, self.source.rate, round(self.seconds * self.source.rate))

    @property
    def _time_first(self) -> bool:
        return self.builder_config.inputs == "raw" and self.builder_config.benchmark is not None

    def _info(self) -> Any:
        shape = (len(self._channels) or None, *self._front_end.feature_shape())
        shape = shape[::-1] if self._time_first else shape
        return self._describe(shape, self._front_end.stored_dtype, self.source.credit or Credit(""))

    def _contents(self, manual_dir: Path | None) -> Contents | None:
        source = self._source_dir or manual_dir
        if source is None and self.is_prepared():
            return None
        source = Path(source or Path(self.data_dir_root, "downloads", "manual")).expanduser()
        if not source.is_dir():
            raise InputError(
                f"{source}: no such folder. To build {self.name}, name its data's folder: "
                f"builder_kwargs={{'source_dir': FOLDER}}. {self.MANUAL_DOWNLOAD_INSTRUCTIONS}"
            )
        plans = self._plans(source)
        splits = [(name, plan, rows) for plan in plans for name, rows in _splits(plan) if len(rows)]
        if not splits:
            raise InputError(f"{source}: no window is preictal or interictal ({plans[0].timing}).")
        shards = {
            name: cut_shards(plan, rows, self._front_end, time_first=self._time_first)
            for name, plan, rows in splits
        }
        channels = {name: plan.layout.channels for name, plan, _ in splits}
        return Contents(shards, {"channels": channels} | self._metadata(plans))

    def _plans(self, source: Path) -> list[Plan]:
        cohort = read_cohort(source)
        if cohort.format not in (self.source.name, *self.also_takes):
            raise InputError(
                f"{source}: holds {cohort.format} data, which {self.name} does not take."
            )
        config, rate = base_config(), self.source.rate
        config.revision = 2  # A named dataset keeps the groups that it was released with.
        config.data.window, config.data.resample_to = f"{self.seconds}s", rate
        config.data.channels = ",".join(self._channels) or None
        config.protocol.benchmark = self.builder_config.benchmark
        config.protocol.repeat_interictal = self.builder_config.repeat_interictal
        plans = make_plans(cohort, settings_of(config))
        for plan in plans:
            if (plan.layout.rate, plan.layout.samples) != (rate, self._front_end.samples):
                raise InputError(
                    f"{source}: gives windows of {plan.layout}, and {self.name} holds "
                    f"{self.seconds} s at {rate:g} Hz. `espjax build` follows the data."
                )
        return plans

    def _metadata(self, plans: Sequence[Plan]) -> dict[str, Any]:
        """Also tells the user what it finds."""
        notices = list(dict.fromkeys(text for plan in plans for text in plan.cohort.notices))
        skipped = list(dict.fromkeys(item for plan in plans for item in plan.cohort.skipped))
        log_notices(notices, skipped, "info.metadata['skipped']")
        frequencies = self._front_end.frequencies()
        return {
            "rate": self.source.rate,
            "front_end": repr(self._front_end),
            "frequencies": None if frequencies is None else frequencies.tolist(),
            "timing": plans[0].timing.as_texts(),
            "simulated": plans[0].cohort.simulated,
            "notices": notices,
            "skipped": [vars(item) for item in skipped],
        }


def _splits(plan: Plan) -> Iterator[tuple[str, Windows]]:
    """A contest's test clips get a split beside each subject's."""
    names = np.array([s.split or re.sub(r"\W", "_", s.id) for s in plan.cohort.subjects])
    of_recording = names[plan.subject_of_recording]
    tests = plan.grid[(plan.grid.label == UNLABELLED) & (plan.cohort.contest is not None)]
    for name in dict.fromkeys(names.tolist()):
        yield name, plan.windows[of_recording[plan.windows.recording] == name]
        yield f"{name}_test", tests[of_recording[tests.recording] == name]


class MlspredBench(PublicBuilder):
    BUILDER_CONFIGS: ClassVar = list(_benchmark_configs())
    source, also_takes, seconds = mlspred.SOURCE, (tusz.FORMAT,), benchmarks.WINDOW_SECONDS


# TFDS registers a class as it is made, and pickle looks for it in this module.
for _source in (source for source in SOURCES if source.builder):
    _fields = {"source": _source, "__module__": __name__}
    globals()[_source.builder] = type(_source.builder, (PublicBuilder,), _fields)
