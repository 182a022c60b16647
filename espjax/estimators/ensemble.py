"""An equal blend of other configs' models, which may differ in front end and window."""

import dataclasses
import functools
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from espjax.config.loading import flatten
from espjax.config.settings import Settings
from espjax.core.layout import FeatureLayout, Layout, Piece
from espjax.errors import InputError, within
from espjax.estimators import load_model, make_estimator
from espjax.estimators.estimator import Estimator, Fit, Wrapper
from espjax.estimators.model import Model, Recorded, mean_of_known, score_here, score_together
from espjax.guard.seen import Seen
from espjax.guard.window_set import WindowSet
from espjax.protocol.plan import Plan
from espjax.report.methods import front_end_in_words
from espjax.run_folder import model_folder
from espjax.run_folder.model_card import Recipe, read_versioned, write_versioned
from espjax.runtime import hosts
from espjax.runtime.reading import Reading

_BLEND_FILE, _MEMBER_FILE = "blend.json", "member.json"
_FEWEST_SAMPLES = 16
_log = logging.getLogger(__name__)


@dataclasses.dataclass(eq=False)
class Blend(Model):
    """The mean of its members' standardised log odds.

    Attributes:
        scales: Each member's centre and deviation, from its scores of the training side.
        scores: Those scores, blended, until the process ends.
    """

    members: Sequence[Model]
    scales: Float[np.ndarray, "member 2"]
    scores: Float[np.ndarray, " window"] | None = None

    def blended(
        self, scores: Sequence[Float[np.ndarray, " window"]]
    ) -> Float[np.ndarray, " window"]:
        centre, deviation = self.scales.T
        # Under drift one member's scores can go far astray, and must not drown the others'.
        return mean_of_known(np.arcsinh((np.column_stack(scores) - centre) / deviation))

    def log_odds(self, windows: WindowSet) -> Float[np.ndarray, " window"]:
        scores = self.blended(score_here(self.members, windows))
        return np.where(windows.inputs.has_signal(windows.located()), scores, np.nan)

    def of_piece(self, piece: Piece, batch: int) -> Float[np.ndarray, " window"]:
        scores = [
            self._joined(
                own, own.of_piece(self._cut(piece, own), batch if batch == 1 else own.batch)
            )
            for own in self.members
        ]
        return np.where(piece.has_signal, self.blended(scores), np.nan)

    def of_recorded(self, recorded: Recorded) -> Float[np.ndarray, " window"]:
        if not self.reads_past:
            return super().of_recorded(recorded)

        def pieces(member: Model) -> Iterator[Piece]:
            return (self._cut(piece, member) for piece in recorded.pieces())

        each = (recorded._replace(pieces=functools.partial(pieces, own)) for own in self.members)
        return self.blended(
            [self._joined(m, m.of_recorded(own)) for m, own in zip(self.members, each, strict=True)]
        )

    def save(self, folder: Path) -> None:
        """Each member has been stored as soon as it was fitted."""
        write_versioned(folder / _BLEND_FILE, {"scales": self.scales.tolist()})

    def readings(self) -> list[Reading]:
        return [reading for member in self.members for reading in member.readings()]

    def code(self) -> list[object]:
        return [self, *(part for member in self.members for part in member.code())]

    @property
    def runs_own_code(self) -> bool:
        return any(member.runs_own_code for member in self.members)

    @property
    def reads_past(self) -> bool:
        return any(member.reads_past for member in self.members)

    def _cut(self, piece: Piece, member: Model) -> Piece:
        if member.layout == self.layout:
            return piece
        own = member.layout.piece(self.layout.cut(piece.microvolts, member.layout))
        whole = np.repeat(piece.has_signal, self.layout.tiles(member.layout))
        return own._replace(has_signal=own.has_signal & whole)

    def _joined(self, member: Model, scores: np.ndarray) -> Float[np.ndarray, " window"]:
        return mean_of_known(scores.reshape(-1, self.layout.tiles(member.layout)))


class Ensemble(Wrapper):
    calibration = "Probabilities were calibrated by Platt scaling on the blend of those scores"

    @functools.cached_property
    def wrapped(self) -> list[Estimator]:
        return [self._member(part.settings) for part in self.settings.members]

    def fit(self, train: WindowSet, validation: WindowSet, folder: Path, seed: int) -> Fit:
        side, fits, scales, scores = train + validation, [], [], []
        for number, member in enumerate(self.wrapped):
            sides = member.handed(train), member.handed(validation)
            home, own_seed = folder / "members" / str(number), self._seed(seed, number)
            with within(self.settings.members[number].name):
                fits.append(fit := _fit_once(member, *sides, home, own_seed))
                found = member.kept_out_of_sample(fit.model, *sides, home, own_seed)
            scores.append(side.means_of(found, sides[0] + sides[1]))
            if not np.isfinite(scores[-1][side.preictal]).any():  # Nothing could be set aside.
                scales.append(_scale(score_together([fit.model], side)[0], side.preictal))
            else:
                scales.append(_scale(scores[-1], side.preictal))
        model = Blend(self.recipe, [fit.model for fit in fits], np.array(scales))
        model.scores = model.blended(scores)
        names = [part.values["name"] for part in self.settings.members]
        training = {
            "members": [{"name": n, **fit.training} for n, fit in zip(names, fits, strict=True)],
            "parameters": sum(fit.training.get("parameters", 0) for fit in fits),
            "summary": f"blended {len(fits)} members",
        }
        inherited = functools.reduce(Seen.__or__, (fit.inherited for fit in fits))
        weaknesses = dict.fromkeys(text for fit in fits for text in fit.weaknesses)
        return Fit(model, self.may_read(side), training, inherited, tuple(weaknesses))

    def out_of_sample(
        self, model: Model, train: WindowSet, validation: WindowSet, folder: Path, seed: int
    ) -> Float[np.ndarray, " window"]:
        if getattr(model, "scores", None) is None:  # The members and their scores are stored.
            model = self.checked_fit(train, validation, folder, seed).model
        return model.scores  # type: ignore[attr-defined]

    @classmethod
    def load(cls, recipe: Recipe, folder: Path) -> Model:
        try:
            scales = np.array(read_versioned(folder / _BLEND_FILE)["scales"], float).reshape(-1, 2)
        except (KeyError, TypeError, ValueError, FileNotFoundError) as error:
            raise InputError(f"{folder / _BLEND_FILE}: the file is damaged or missing.") from error
        homes = [folder / "members" / str(number) for number in range(len(scales))]
        return Blend(recipe, [_stored(home, [home])[0] for home in homes], scales)

    def check(self, plan: Plan, *, will_fit: bool) -> None:
        for part, member in zip(self.settings.members, self.wrapped, strict=True):
            with within(part.name):
                member.check(plan, will_fit=will_fit)

    def notices(self) -> list[str]:
        shortened = [
            f"The member {part.values['name']} reads the ensemble's windows of "
            f"{self.layout.seconds:g} s, and not its own of {part.settings.data.window:g} s. "
            "--config.data.window raises that limit."
            for part in self.settings.members
            if part.settings.data.window > self.settings.data.window and not self._is_features
        ]
        return [*shortened, *super().notices()]

    def key(self, train: WindowSet, validation: WindowSet) -> dict[str, str]:
        """The run's config only names the members, and their files may change."""
        key: dict[str, str] = {}
        for number, member in enumerate(self.wrapped):
            own = member.key(member.handed(train), member.handed(validation))
            own |= {f"another {k}": repr(v) for k, v in flatten(_method(member.settings)).items()}
            for section in ("estimator", "model", "front_end"):  # A key may come or go, too.
                own[f"another {section}"] = repr(sorted(getattr(member.settings, section).items()))
            key |= {f"{what} in member {number + 1}": value for what, value in own.items()}
        return key

    def describe(self) -> list[str]:
        sentences = [
            f"It was an equal blend of {len(self.wrapped)} models. Each one's log odds were "
            "averaged over its windows, standardised by its out-of-sample scores of the training "
            "data, passed through an inverse hyperbolic sine, and averaged with the others'."
        ]
        for number, (part, member) in enumerate(
            zip(self.settings.members, self.wrapped, strict=True), 1
        ):
            reads = f", on {member.layout.seconds:g} s windows"
            reads += f" as {front_end_in_words(member.settings.front_end)}"
            sentences.append(
                f"Model {number} was {part.values['name']}{reads * (not self._is_features)}."
            )
            sentences += member.describe()
        return sentences

    @property
    def title(self) -> str:
        return "ensemble"

    @property
    def _is_features(self) -> bool:
        return isinstance(self.layout, FeatureLayout)

    def _member(self, settings: Settings) -> Estimator:
        whole = make_estimator(settings, self.layout)
        samples = int(settings.data.window * self.layout.rate + 1e-6)
        if self._is_features or whole.reads_past or samples >= self.layout.samples:
            return whole
        shorter: Layout = dataclasses.replace(self.layout, samples=max(samples, _FEWEST_SAMPLES))
        return make_estimator(settings, shorter)

    def _seed(self, seed: int, number: int) -> int:
        """A member trains as it would alone, unless it repeats one or names a seed of its own."""
        names = [part.name for part in self.settings.members]
        repeats, own = names[:number].count(names[number]), self.wrapped[number].settings.train.seed
        if not repeats and own == self.settings.train.seed:
            return seed
        return int(np.random.SeedSequence([seed, repeats, own or 0]).generate_state(1)[0] >> 2)


def _fit_once(
    member: Estimator, train: WindowSet, validation: WindowSet, home: Path, seed: int
) -> Fit:
    """A member that an earlier start has finished is opened, and not fitted again."""
    if not any(hosts.agreed(not (home / _MEMBER_FILE).exists())):
        try:
            model, facts = _stored(home, [])
            found = facts["training"], Seen.read(home), tuple(facts["weaknesses"])
            return Fit(model, train + validation, *found)
        except InputError as error:
            _log.warning("%s Training it again.", error)
    hosts.on_first(lambda: model_folder.forget_scores(home))
    fit = member.checked_fit(train, validation, home, seed)
    fit.model.store(home)
    recipe = fit.model.recipe

    def finish() -> None:
        recipe.keep_copies(home, fit.model.front_end)
        fit.inherited.write(home)
        facts = {"training": fit.training, "weaknesses": fit.weaknesses}
        write_versioned(home / _MEMBER_FILE, recipe.as_json() | facts)

    model_folder.finish(home, finish)
    return fit


def _stored(home: Path, homes: Sequence[Path]) -> tuple[Model, dict[str, Any]]:
    if not (file := home / _MEMBER_FILE).exists():
        raise InputError(f"{file}: this member of the ensemble is missing.")
    facts = read_versioned(file)
    return load_model(Recipe.of_json(facts, file), home, homes), facts


def _scale(
    scores: Float[np.ndarray, " window"], preictal: Bool[np.ndarray, " window"]
) -> tuple[float, float]:
    """Returns the mean and deviation with the classes weighed equally."""
    classes = [scores[np.isfinite(scores) & own] for own in (preictal, ~preictal)]
    classes = [own for own in classes if len(own)] or [np.zeros(1)]
    centre = float(np.mean([own.mean() for own in classes]))
    deviation = float(np.sqrt(np.mean([np.mean((own - centre) ** 2) for own in classes])))
    return centre, deviation if deviation > 1e-6 else 1.0


def _method(settings: Settings) -> dict[str, Any]:
    """Returns the settings that decide a member's fit."""
    where = ("micro_batch", "cpu_micro_batch", "save_every")
    return {
        "train": {key: value for key, value in vars(settings.train).items() if key not in where},
        "data": {"window": settings.data.window, "best_channels": settings.data.best_channels},
        **{name: getattr(settings, name) for name in ("model", "front_end", "estimator", "search")},
    }


ESTIMATOR = Ensemble
