"""One plan made ready for fitting: its estimator, its datasets and its folds."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Int

from espjax.config.loading import get_config
from espjax.config.settings import Settings, settings_of
from espjax.core.cohort import Skipped
from espjax.core.layout import FeatureLayout
from espjax.datasets.inputs import Inputs
from espjax.estimators import make_estimator
from espjax.estimators.estimator import Estimator
from espjax.evaluation.alarms import AlarmRule, alarm_rule
from espjax.experiment.quality import QualityCheck
from espjax.guard.table import WindowTable, split_windows
from espjax.protocol.folds import Folds, TooLittleDataError, make_folds
from espjax.protocol.leaks import Digests
from espjax.protocol.plan import Plan, with_full_band


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """What the models of one plan share.

    Attributes:
        baseline: The band-power model, which is fitted on the very same folds.
        unreadable: The files that proved unreadable while its windows were read.
    """

    settings: Settings
    estimator: Estimator
    baseline: Estimator | None
    table: WindowTable
    quality: QualityCheck
    unreadable: tuple[Skipped, ...]

    @property
    def plan(self) -> Plan:
        return self.table.plan

    @property
    def folds(self) -> Folds:
        return self.table.folds

    @functools.cached_property
    def rule(self) -> AlarmRule:
        return alarm_rule(self.settings.alarms, self.plan.timing, self.plan.layout.seconds)

    def notices(self) -> list[str]:
        front_ends = dict.fromkeys(reading.front_end for reading in self.estimator.readings())
        found = self.quality.notices(list(front_ends))
        return [*self.plan.cohort.notices, *found, *self.estimator.notices()]

    def skipped(self) -> list[Skipped]:
        plan, table = self.plan, self.table
        if isinstance(plan.layout, FeatureLayout):  # The source has counted what is missing.
            return [*plan.cohort.skipped, *self.folds.skipped]
        dead: Int[np.ndarray, " row"] = table.windows.recording[
            table.labelled & ~table.digests.has_signal & ~table.windows.overlapping
        ]
        flat = [
            Skipped(
                plan.recordings[index].recording.name,
                f"{count} labelled windows are flat, saturated or missing, and were not used",
            )
            for index, count in zip(*np.unique(dead, return_counts=True), strict=True)
        ]
        return [*plan.cohort.skipped, *self.unreadable, *flat, *self.folds.skipped]


def prepare_studies(
    settings: Settings, plans: list[Plan], *, will_fit: bool = True
) -> tuple[list[Study], list[Skipped]]:
    """Leaves out subjects who cannot have a model of their own, as long as one can."""
    studies, untrainable = [], []
    # The last subject's model must not fail after the others' builds.
    for estimator, quality in [
        checked_estimator(settings, plan, will_fit=will_fit) for plan in plans
    ]:
        plan = quality.plan
        try:
            make_folds(
                plan, settings.protocol, settings.seed
            )  # Too few seizures show before a build.
            studies.append(_study(estimator, quality))
        except TooLittleDataError as error:
            untrainable += [*plan.cohort.skipped, Skipped(str(plan.subject), str(error))]
    if not studies:
        raise TooLittleDataError(untrainable[-1].reason)
    return studies, untrainable


def checked_estimator(
    settings: Settings, plan: Plan, *, will_fit: bool
) -> tuple[Estimator, QualityCheck]:
    """Returns the estimator once it has passed a dry run, and the plan as models read it."""
    quality = QualityCheck(with_full_band(plan, settings))
    estimator = make_estimator(quality.with_mains(settings), quality.plan.layout)
    estimator.check(quality.plan, will_fit=will_fit)
    return estimator, quality


def _study(estimator: Estimator, quality: QualityCheck) -> Study:
    """Builds the datasets, and cuts the folds from the windows that have signal in all of them."""
    settings, plan = estimator.settings, quality.plan
    baseline = make_estimator(_band_power(settings), plan.layout) if settings.baseline else None
    inputs, readings = Inputs(plan, settings), estimator.readings()
    readings += baseline.readings() if baseline else []
    stores = [(reading.layout, inputs.build(reading)) for reading in readings]
    digests = None
    if whole := [store for layout, store in stores if layout == plan.layout]:
        digests = Digests(whole[0].digest, np.all([store.has_signal for store in whole], axis=0))
    table, unreadable = split_windows(
        settings, plan, digests, checks_unlabelled=estimator.reads_past, inputs=inputs
    )
    unreadable += [item for _, store in stores for item in store.skipped]
    return Study(settings, estimator, baseline, table, quality, tuple(dict.fromkeys(unreadable)))


def _band_power(settings: Settings) -> Settings:
    solver = {"train.solver": "gradient"} if settings.revision == 1 else {}
    own = settings_of(get_config("band_power", solver))
    data = dataclasses.replace(settings.data, store="features", best_channels=None)
    return dataclasses.replace(own, data=data, protocol=settings.protocol, alarms=settings.alarms)
