"""One plan made ready for training: its stored windows, its folds, and the check for leaks."""

import dataclasses
import functools
import hashlib
from typing import Any

import jax
import numpy as np
from jaxtyping import Float32, Int

from espjax.config.loading import get_config, packaged_configs
from espjax.config.settings import Settings
from espjax.core.cohort import Skipped
from espjax.core.layout import FeatureLayout
from espjax.core.user_code import own_file
from espjax.datasets import computation
from espjax.datasets.store import FeatureStore, WindowStore, build_store
from espjax.errors import InputError
from espjax.evaluation.alarms import AlarmRule
from espjax.evaluation.calibration import Calibration
from espjax.evaluation.events import Seizures
from espjax.experiment.survey import Survey, survey_of
from espjax.features import make_front_end
from espjax.features.front_end import FrontEnd, Given
from espjax.network import (
    Network,
    Pretrained,
    Variables,
    count_parameters,
    fresh_variables,
    network_of,
    scoring_batch,
)
from espjax.protocol import leaks
from espjax.protocol.folds import Fold, Folds, TooLittleDataError, make_folds
from espjax.protocol.leaks import Digests
from espjax.protocol.plan import Plan
from espjax.run_folder.model_card import ModelCard
from espjax.run_folder.weaknesses import of_settings
from espjax.runtime import devices
from espjax.runtime.probe import probe
from espjax.sources.registry import builds_folder
from espjax.training import trial
from espjax.training.examples import Examples

_SHORT_ROW, _SHORT_ROWS_AT_ONCE = 64, 512


@dataclasses.dataclass(frozen=True)
class Study:
    """What the models of one plan share.

    Attributes:
        plan: With identical clips in one group, and shuffled labels if they were asked for.
    """

    settings: Settings
    plan: Plan
    network: Network
    store: WindowStore | FeatureStore
    folds: Folds
    survey: Survey

    @property
    def digests(self) -> Digests:
        return Digests(self.store.digest, self.store.has_signal)

    def examples(self, fold: Fold) -> Examples:
        settings = self.settings
        train, validation = leaks.checked_rows(self.plan, fold, self.folds, self.digests, settings)
        return Examples(
            self.network,
            self.store,
            raw=stored_front_end(self.network, settings) != self.network.front_end,
            batch=devices.windows_at_once(self._batch()),
            label=self.plan.windows.label,
            train=np.flatnonzero(train),
            validation=np.flatnonzero(validation),
        )

    def _batch(self) -> int:
        """Scoring short rows of features costs little but the calls, so they get fewer."""
        micro_batch = devices.micro_batch(self.settings.train, "cpu")
        usual = scoring_batch(self.network, micro_batch)
        is_short = isinstance(self.store, FeatureStore) and self.store.values[:1].size <= _SHORT_ROW
        return _SHORT_ROWS_AT_ONCE if is_short and micro_batch is None else usual

    def fingerprint(self, examples: Examples) -> str:
        """Changes with the signal and labels that a model is fitted on, wherever the files lie."""
        digest = hashlib.sha256()
        for rows in (examples.train, examples.validation):
            digest.update(self.store.digest[rows].tobytes() + examples.label[rows].tobytes())
        for file in filter(None, map(own_file, (self.settings.model, self.settings.front_end))):
            digest.update(file.read_bytes())
        return digest.hexdigest()[:32]

    @functools.cached_property
    def probe(self) -> Float32[np.ndarray, " value"]:
        return probe(
            self.network.front_end, self.plan.layout, devices.windows_at_once(self._batch())
        )

    @functools.cached_property
    def code(self) -> str:
        """Changes with the code that leads from the files to a score."""
        signals = (placed.recording.signal for placed in self.plan.recordings)
        return computation.code_digest(signals, self.network.front_end, self.network.module)

    @property
    def weaknesses(self) -> list[str]:
        protocol, train = self.settings.protocol, self.settings.train
        return of_settings(protocol.shuffle_labels, protocol.drop_duplicates, train.init_from)

    def model_card(
        self,
        fold: Fold,
        variables: Variables,
        training: dict[str, Any],
        calibration: Calibration,
        rule: AlarmRule,
    ) -> ModelCard:
        return ModelCard(
            subject=self.plan.subject,
            holds_out=fold.holds_out,
            layout=self.plan.layout,
            front_end=self.settings.front_end,
            model=self.settings.model,
            dtype=self.settings.train.dtype,
            batch=self._batch(),
            data_rate=self.settings.data.rate,
            timing=self.plan.timing,
            decision=calibration,
            rule=rule,
            clips=not self.plan.cohort.has_timeline,
            simulated=self.plan.cohort.simulated,
            leaky=self.folds.leaky,
            training=training | {"parameters": count_parameters(variables)},
            weaknesses=self.weaknesses,
            profile=self.survey.profile(fold, self.network.front_end.band_read()),
        )

    def seizures(self) -> Seizures | None:
        """Returns None where held-out time cannot be scored as events."""
        cohort = self.plan.cohort
        if not cohort.has_timeline or self.folds.leaky or self.settings.protocol.shuffle_labels:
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


def prepare_studies(
    settings: Settings, plans: list[Plan], *, needs_weights: bool = True
) -> tuple[list[Study], list[Skipped]]:
    """Leaves out subjects who cannot have a model of their own, as long as one can."""
    studies, untrainable = [], []
    surveyed = [survey_of(settings, plan) for plan in plans]
    # The last subject's network must not fail after the others' builds.
    networks = [network_for(own, plan) for (own, _), plan in zip(surveyed, plans, strict=True)]
    for plan, (own, survey), network in zip(plans, surveyed, networks, strict=True):
        # Missing weights and too few seizures must not wait for a long build.
        if needs_weights and plan is plans[0] and isinstance(network.module, Pretrained):
            fresh_variables(network, 0)
        try:
            make_folds(plan, settings.protocol, settings.seed, revision=settings.revision)
            studies.append(_study(own, survey, network))
        except TooLittleDataError as error:
            untrainable += [*plan.cohort.skipped, Skipped(str(plan.subject), str(error))]
    if not studies:
        raise TooLittleDataError(untrainable[-1].reason)
    return studies, untrainable


def _study(settings: Settings, survey: Survey, network: Network) -> Study:
    """Builds the plan's dataset, and cuts its folds from the windows that have signal."""
    plan = survey.plan
    store = open_dataset(settings, plan, network)
    plan, folds = leaks.split_plan(plan, Digests(store.digest, store.has_signal), settings)
    notices = (*plan.cohort.notices, *survey.notices(network.front_end))
    plan = dataclasses.replace(plan, cohort=dataclasses.replace(plan.cohort, notices=notices))
    return Study(settings, plan, network, store, folds, survey)


def open_dataset(settings: Settings, plan: Plan, network: Network) -> WindowStore | FeatureStore:
    if isinstance(plan.layout, FeatureLayout):
        return FeatureStore(plan)
    return write_dataset(settings, plan, network)


def write_dataset(settings: Settings, plan: Plan, network: Network) -> WindowStore:
    front_end = stored_front_end(network, settings)
    return build_store(plan, front_end, builds_folder(settings), settings.data.beam_runner)


def network_for(settings: Settings, plan: Plan) -> Network:
    """Returns the plan's network, once it has passed a trial."""
    network = network_of(plan.layout, settings.front_end, settings.model, settings.train.dtype)
    trial.require_hashable(network.front_end, "front_end")
    trial.require_hashable(network.module, "model")
    if (file := own_file(settings.front_end)) and not isinstance(network.front_end, Given):
        trial.try_own_front_end(network.front_end, network.channels, file)
    if settings.train.drift and not np.issubdtype(network.front_end.stored_dtype, np.floating):
        raise InputError(
            "train.drift adds offsets to a model's input, and this one reads tokens. "
            "Use --config.train.drift=0."
        )
    file = own_file(settings.model)
    if isinstance(plan.layout, FeatureLayout) and (cause := _cannot_read(network)):
        able = [name for name in packaged_configs() if _config_reads(name, plan.layout)]
        detail = f"With inputs of shape (batch, {str(network.input_shape)[1:]} it says: {cause}."
        try:
            if file:
                trial.try_own_model(network, file)
        except InputError as error:  # It knows the line of the user's file, and the remedy.
            detail = str(error)
        raise InputError(
            f"{plan.subject or plan.cohort.root}: the model {settings.model['name']} cannot read "
            f"{plan.layout}. These configs can: {', '.join(able)}. {detail}"
        )
    if file:
        trial.try_own_model(network, file)
    else:
        trial.try_packaged(network, settings.model["name"])
    return network


@functools.cache
def _cannot_read(network: Network) -> str | None:
    """Traces the model, which computes nothing, and returns what goes wrong."""
    if getattr(network.module, "needs_signal", False):
        return "it needs raw EEG"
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


def stored_front_end(network: Network, settings: Settings) -> FrontEnd:
    """A front end that runs on the host cannot run in the step, so its output is always stored."""
    own = network.front_end
    if settings.data.store == "features" or own.on_host or isinstance(own, Given):
        return own
    return make_front_end({"name": "raw"}, own.rate, own.samples)
