"""One plan made ready for training: its stored windows, its folds, and the check for leaks."""

import dataclasses
import functools
import hashlib
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Int
from ml_collections import ConfigDict

from espjax.config_files import get_config, packaged_configs
from espjax.datasets.store import FeatureStore, WindowStore, build_store
from espjax.errors import InputError
from espjax.evaluation.events import Seizures
from espjax.evaluation.predictions import Predictions
from espjax.experiment.cohort import builds_folder
from espjax.features.front_end import FrontEnd
from espjax.features.given import Given
from espjax.features.registry import make_front_end
from espjax.network import Network, network_of
from espjax.protocol import leaks
from espjax.protocol.folds import Fold, Folds, make_folds
from espjax.protocol.layout import FeatureLayout
from espjax.protocol.leaks import Contents
from espjax.protocol.plan import Plan
from espjax.protocol.shuffling import shuffle_labels
from espjax.protocol.windows import Windows
from espjax.sources.cohort import Skipped
from espjax.training.examples import Examples
from espjax.training.forward import scoring_batch

_SHORT_ROW, _SHORT_ROWS_AT_ONCE = 64, 512


@dataclasses.dataclass(frozen=True)
class Study:
    """What the models of one plan share.

    Attributes:
        plan: With identical clips in one group, and shuffled labels if they were asked for.
    """

    config: ConfigDict
    plan: Plan
    network: Network
    store: WindowStore | FeatureStore
    folds: Folds

    @property
    def contents(self) -> Contents:
        return Contents(self.store.digest, self.store.has_signal)

    def examples(self, fold: Fold) -> Examples:
        config = self.config
        train, validation = leaks.fitting_rows(
            self.plan, fold, self.contents, drop_duplicates=config.protocol.drop_duplicates
        )
        if not self.folds.leaky:
            leaks.check_fold(self.plan, fold, self.folds.split, train | validation, self.contents)
        return Examples(
            self.network,
            self.store,
            raw=stored_front_end(self.network, config) != self.network.front_end,
            batch=self._batch(),
            label=self.plan.windows.label,
            train=np.flatnonzero(train),
            validation=np.flatnonzero(validation),
        )

    def _batch(self) -> int:
        """Scoring short rows of features costs little but the calls, so they get fewer."""
        micro_batch = self.config.train.micro_batch
        usual = scoring_batch(self.network, micro_batch)
        is_short = isinstance(self.store, FeatureStore) and self.store.values[:1].size <= _SHORT_ROW
        return _SHORT_ROWS_AT_ONCE if is_short and micro_batch is None else usual

    def fingerprint(self, examples: Examples) -> str:
        """Changes with the signal and labels that a model is fitted on, wherever the files lie."""
        digest = hashlib.sha256()
        for rows in (examples.train, examples.validation):
            digest.update(self.store.digest[rows].tobytes() + examples.label[rows].tobytes())
        if file := own_model_file(self.config):
            digest.update(file.read_bytes())
        return digest.hexdigest()[:32]

    def table(self, windows: Windows, fold: int | str = "") -> Predictions:
        """Returns `windows` as predictions that have no scores yet."""
        placed, layout = self.plan.recordings, self.plan.layout

        def column(values: list) -> np.ndarray:
            return np.array(values, dtype=object)[windows.recording]

        first = np.array([item.recording.start for item in placed])[windows.recording]
        return Predictions.of(
            subject=column([item.subject for item in placed]),
            session=column([item.session for item in placed]),
            recording=column([item.recording.name for item in placed]),
            start=first + layout.seconds_at(windows.start),
            duration=layout.seconds,
            label=windows.label,
            group=windows.group,
            fold=fold,
        )

    def seizures(self) -> Seizures | None:
        """Returns None where held-out time cannot be scored as events."""
        cohort = self.plan.cohort
        if not cohort.has_timeline or self.folds.leaky or self.config.protocol.shuffle_labels:
            return None
        return {(who.id, s.id): s.seizures for who in cohort.subjects for s in who.sessions}

    def skipped(self) -> list[Skipped]:
        if isinstance(self.store, FeatureStore):  # The source has counted what is missing.
            return [*self.plan.cohort.skipped, *self.folds.skipped]
        windows = self.plan.windows
        dead: Int[np.ndarray, " row"] = windows.recording[
            ~self.store.has_signal & ~windows.overlapping
        ]
        flat = [
            Skipped(
                self.plan.recordings[index].recording.name,
                f"{count} labelled windows are flat, saturated or missing, and were not used",
            )
            for index, count in zip(*np.unique(dead, return_counts=True), strict=True)
        ]
        return [*self.plan.cohort.skipped, *self.store.skipped, *flat, *self.folds.skipped]


def prepare_study(config: ConfigDict, plan: Plan) -> Study:
    """Builds the plan's dataset and cuts its folds."""
    network = network_for(config, plan)
    store = build_dataset(config, plan)
    contents = Contents(store.digest, store.has_signal)
    plan = leaks.join_identical_clips(plan, contents)
    if config.protocol.shuffle_labels:
        plan = shuffle_labels(plan, config.seed)
    usable = ~np.isin(plan.grid.time, plan.windows.time[~store.has_signal])
    return Study(
        config,
        plan,
        network,
        store,
        make_folds(plan, config.protocol, config.seed, usable, config.revision),
    )


def build_dataset(config: ConfigDict, plan: Plan) -> WindowStore | FeatureStore:
    if isinstance(plan.layout, FeatureLayout):
        return FeatureStore(plan)
    return write_dataset(config, plan)


def write_dataset(config: ConfigDict, plan: Plan) -> WindowStore:
    front_end = stored_front_end(network_for(config, plan), config)
    return build_store(plan, front_end, builds_folder(config), config.data.beam_runner)


def network_for(config: ConfigDict, plan: Plan) -> Network:
    front_end, model = config.front_end.to_dict(), config.model.to_dict()
    network = network_of(plan.layout, front_end, model, config.train.dtype)
    if isinstance(plan.layout, FeatureLayout) and (cause := _cannot_read(network)):
        able = [name for name in packaged_configs() if _config_reads(name, plan.layout)]
        raise InputError(
            f"{plan.subject or plan.cohort.root}: the model {config.model.name} cannot read "
            f"{plan.layout}. These configs can: {', '.join(able)}. "
            f"With inputs of shape (batch, {str(network.input_shape)[1:]} it says: {cause}."
        )
    return network


@functools.cache
def _cannot_read(network: Network) -> str | None:
    """Traces the model, which computes nothing, and returns what goes wrong."""
    try:
        variables = jax.eval_shape(network.initial_variables, jax.random.key(0))
        inputs = jax.ShapeDtypeStruct((3, *network.input_shape), np.float32)
        logits = jax.eval_shape(network.apply, variables, inputs).shape
    except Exception as error:  # Each library has its own error for a wrong shape.
        return str(error).strip().partition("\n")[0][:200].rstrip(". ") or type(error).__name__
    return None if (logits[0], logits[-1]) == (3, 2) else f"3 rows give logits of shape {logits}"


def _config_reads(name: str, layout: FeatureLayout) -> bool:
    try:
        model = get_config(name).model.to_dict()
        return not _cannot_read(network_of(layout, {}, model, "float32"))
    except InputError:  # It needs an extra that is not installed.
        return False


def stored_front_end(network: Network, config: ConfigDict) -> FrontEnd:
    """A front end that runs on the host cannot run in the step, so its output is always stored."""
    own = network.front_end
    if config.data.store == "features" or own.on_host or isinstance(own, Given):
        return own
    return make_front_end({"name": "raw"}, own.rate, own.samples)


def own_model_file(config: ConfigDict) -> Path | None:
    file = config.model.name.rpartition(":")[0]
    return Path(file) if file.endswith(".py") else None
