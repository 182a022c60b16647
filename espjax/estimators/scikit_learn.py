"""Any scikit-learn classifier or pipeline, named as `FILE.py:NAME` and stored with skops."""

import contextlib
import dataclasses
import functools
import inspect
import math
import sys
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Shaped

from espjax.config.settings import Settings
from espjax.core.logistic import sigmoid
from espjax.core.sampling import evenly_by_class
from espjax.core.user_code import own_class, own_file, own_module
from espjax.errors import InputError, in_one_line, some_of
from espjax.estimators.estimator import Estimator, Fit
from espjax.estimators.linear import as_examples, within_memory
from espjax.estimators.model import Model, WindowModel
from espjax.files import atomic
from espjax.guard.window_set import WindowSet
from espjax.protocol.plan import Plan
from espjax.run_folder.model_card import Recipe, read_versioned, write_versioned
from espjax.training.linear import MOST_EXAMPLES

_CLASSIFIER_FILE, _FACTS_FILE = "classifier.skops", "classifier.json"
_LEAST_PROBABILITY = 1e-4  # A forest's votes reach 0 and 1.
_DUMMY_WINDOWS, _SCORED_ALONE = 40, 8


@dataclasses.dataclass(eq=False)
class Classifier(WindowModel):
    """A fitted classifier.

    Attributes:
        rows: What it reads: "flat" windows, windows as they are "shaped", or their "frames".
        offset: Turns its log odds into those of equally common classes.
    """

    fitted: Any
    rows: str
    offset: float = 0.0

    def of_inputs(
        self, inputs: Shaped[np.ndarray, "window channel *feature"]
    ) -> Float[np.ndarray, " window"]:
        with _reporting(self.recipe.estimator or {}, "cannot score these windows"):
            scores = _log_odds(self.fitted, _arranged(inputs, self.rows))
        return scores.reshape(len(inputs), -1).mean(axis=1) + self.offset

    def save(self, folder: Path) -> None:
        import skops.io

        with atomic.replacing(folder / _CLASSIFIER_FILE) as scratch:
            skops.io.dump(self.fitted, scratch, compression=zipfile.ZIP_DEFLATED)
        module = own_module(self.recipe.estimator or {}, "estimator")
        facts = {"rows": self.rows, "offset": self.offset, "module": module and module.__name__}
        write_versioned(folder / _FACTS_FILE, facts)


class ScikitLearn(Estimator):
    is_named = False

    @classmethod
    def make(cls, spec: dict[str, Any]) -> Any:
        """Returns a classifier that is not fitted yet."""
        file, name = own_file(spec), spec["name"].rpartition(":")[2]
        if not callable(make := own_class(spec, "estimator")):
            raise InputError(
                f"{file}: it defines no function {name}. config.estimator.name must name one "
                "that returns a scikit-learn classifier or pipeline."
            )
        given = {key: value for key, value in spec.items() if key != "name"}
        with _reporting(spec, "cannot be made"):
            takes = inspect.signature(make).parameters
            takes_all = any(own.kind is own.VAR_KEYWORD for own in takes.values())
            arguments = {key: value for key, value in given.items() if takes_all or key in takes}
            classifier = make(**arguments)
            if not _is_classifier(classifier):
                raise InputError(
                    f"{file}: {name}() returns {type(classifier).__name__}. It must return a "
                    "scikit-learn classifier or pipeline, with predict_proba or decision_function."
                )
            rest, known = given.keys() - arguments.keys(), classifier.get_params()
            if unknown := sorted(rest - known.keys()):
                close = [key for key in known if key.lower().endswith(f"__{unknown[0].lower()}")]
                raise InputError(
                    f"config.estimator.{unknown[0]}: neither {name}() nor its classifier has this "
                    f"parameter. It has {some_of([*close, *takes, *known], 8)}."
                )
            return classifier.set_params(**{key: given[key] for key in rest})

    def fit(self, train: WindowSet, validation: WindowSet, folder: Path, seed: int) -> Fit:
        windows = (train + validation).regular()
        values = len(self.layout.channels) * math.prod(self.front_end.feature_shape())
        used = windows[within_memory(windows, values, MOST_EXAMPLES)]
        inputs, spec = used.features(self.front_end), self.settings.estimator
        with _reporting(spec, f"cannot be fitted without {train.holds_out}"):
            model = self._fitted(inputs, used.preictal, self.rows, seed)
        if own_file(spec):
            _require_single_windows(model, model, inputs)
        return Fit(model, windows)

    def _fitted(
        self, inputs: np.ndarray, preictal: Bool[np.ndarray, " window"], rows: str, seed: int
    ) -> Classifier:
        classifier, arranged = self.make(self.settings.estimator), _arranged(inputs, rows)
        unseeded = [
            k
            for k, v in classifier.get_params().items()
            if k.endswith("random_state") and v is None
        ]
        classifier.set_params(**dict.fromkeys(unseeded, seed))
        label = np.repeat(preictal, len(arranged) // len(inputs)).astype(int)
        rows_fitted = evenly_by_class(np.arange(len(label)), label, MOST_EXAMPLES)
        arranged = arranged[rows_fitted] if len(rows_fitted) < len(label) else arranged
        classifier.fit(arranged, label[rows_fitted])
        if getattr(classifier, "class_weight", None) == "balanced":
            return Classifier(self.recipe, classifier, rows)
        # Its mean probability on what it learnt from is the share of preictal rows that it expects.
        share = np.clip(sigmoid(_log_odds(classifier, arranged)).mean(), 1e-3, 1 - 1e-3)
        return Classifier(self.recipe, classifier, rows, -math.log(share / (1 - share)))

    @classmethod
    def load(cls, recipe: Recipe, folder: Path) -> Model:
        facts, spec = read_versioned(folder / _FACTS_FILE), recipe.estimator or {}
        if module := own_module(spec, "estimator"):
            # The file's classes were stored under the name that it had in training.
            sys.modules[f"espjax_user_model_{str(facts.get('module')).partition('model_')[2]}"] = (
                module
            )
        try:
            content, rows, offset = (
                (folder / _CLASSIFIER_FILE).read_bytes(),
                facts["rows"],
                facts["offset"],
            )
            return Classifier(recipe, cls._restored(content, spec), rows, float(offset))
        except Exception as error:  # skops passes on whatever zipfile and the classes raise.
            raise InputError(
                f"{folder / _CLASSIFIER_FILE}: cannot be opened ({in_one_line(error)}). It is "
                "damaged, or needs the versions of the libraries that metrics.json lists."
            ) from error

    @classmethod
    def _restored(cls, content: bytes, spec: dict[str, Any]) -> Any:
        """Trusts scikit-learn's classes, and the libraries that the user's own code brings in."""
        import skops.io

        fresh = skops.io.get_untrusted_types(data=skops.io.dumps(cls.make(spec)))
        libraries = {name.partition(".")[0] for name in fresh}
        trusted = [
            name
            for name in skops.io.get_untrusted_types(data=content)
            if name.partition(".")[0] in libraries
            or (own_file(spec) and name.startswith(("espjax_user_model_", "sklearn.", "scipy.")))
            or name == "sklearn.ensemble._hist_gradient_boosting.predictor.TreePredictor"
        ]
        return skops.io.loads(content, trusted=trusted)

    @classmethod
    def check_settings(cls, settings: Settings) -> None:
        cls.make(settings.estimator)

    @functools.cached_property
    def rows(self) -> str:
        """Windows are flattened, unless the classifier can only fit them as they are shaped."""
        inputs, preictal = self._dummy_inputs()
        failures = []
        for rows in ("flat", "shaped"):
            try:
                with _quietly():
                    self._fitted(inputs, preictal, rows, 0)
                return rows
            except InputError:
                raise
            except Exception as error:  # It is a user's program.
                failures.append(in_one_line(error, own_file(self.settings.estimator)))
        raise InputError(
            f"{self.settings.estimator['name']}: cannot be fitted to {len(inputs)} dummy windows, "
            f"as rows of {inputs[0].size} values ({failures[0]}) or in the shape "
            f"{inputs.shape[1:]} ({failures[1]}). Correct the file, or config.front_end."
        )

    def check(self, plan: Plan, *, will_fit: bool) -> None:
        """Fits, stores and opens it once on noise."""
        import skops.io

        super().check(plan, will_fit=will_fit)
        if not (will_fit and own_file(spec := self.settings.estimator)):
            return
        (inputs, preictal), rows = self._dummy_inputs(), self.rows
        with _reporting(spec, "cannot be stored without pickle, as a lambda cannot"), _quietly():
            model = self._fitted(inputs, preictal, rows, 0)
            again = dataclasses.replace(
                model, fitted=self._restored(skops.io.dumps(model.fitted), spec)
            )
        _require_single_windows(model, again, inputs)

    @property
    def title(self) -> str:
        return self.settings.estimator["name"].rpartition(":")[2]

    def describe(self) -> list[str]:
        import sklearn

        with sklearn.config_context(print_changed_only=True):
            text = " ".join(self.make(self.settings.estimator).__repr__(10**4).split())
        return [
            f"It was the scikit-learn estimator {text}, fitted to up to {MOST_EXAMPLES:,} evenly "
            "spaced training windows of each class."
        ]

    def _dummy_inputs(self) -> tuple[np.ndarray, Bool[np.ndarray, " window"]]:
        """Has more windows than most classifiers ask for, as far as memory allows."""
        shape = (len(self.layout.channels), *self.front_end.feature_shape())
        count = int(np.clip(2**21 // math.prod(shape), _DUMMY_WINDOWS, 400)) // 2 * 2
        preictal = np.arange(count) % 2 == 1
        inputs = np.random.default_rng(0).uniform(1, 4, (count, *shape)).astype(np.float32)
        inputs[preictal] *= 1.2
        return inputs, preictal


def _is_classifier(found: Any) -> bool:
    from sklearn.utils import get_tags

    scores = hasattr(found, "predict_proba") or hasattr(found, "decision_function")
    if not (scores and hasattr(found, "fit") and hasattr(found, "get_params")):
        return False
    return not hasattr(found, "__sklearn_tags__") or get_tags(found).estimator_type in (
        None,
        "classifier",
    )


def _require_single_windows(model: Classifier, stored: Classifier, inputs: np.ndarray) -> None:
    """Test windows are batched by their labels, so a window's neighbours would give those away."""
    order = np.random.default_rng(0).permutation(len(inputs))
    whole = model.of_inputs(inputs)[order]
    try:
        alone = np.concatenate([stored.of_inputs(inputs[[row]]) for row in order[:_SCORED_ALONE]])
        shuffled = stored.of_inputs(inputs[order])
    except InputError:  # A statistic of one window is not finite.
        alone = shuffled = np.array([np.nan])
    pairs = ((whole, shuffled), (whole[:_SCORED_ALONE], alone))
    if not all(np.allclose(one, other, rtol=1e-3, atol=1e-3) for one, other in pairs):
        raise InputError(
            f"{(model.recipe.estimator or {})['name']}: gives a window another score when the rest "
            "of its batch changes, or once it is stored. That would read the test data. Treat each "
            "window on its own, and draw no random numbers in scoring."
        )


def _arranged(inputs: Shaped[np.ndarray, "window channel *feature"], rows: str) -> np.ndarray:
    if rows == "frames":
        examples = as_examples(inputs)
        return examples.reshape(-1, examples.shape[-1])
    return (inputs if rows == "shaped" else inputs.reshape(len(inputs), -1)).astype(np.float64)


def _log_odds(classifier: Any, rows: np.ndarray) -> Float[np.ndarray, " row"]:
    if hasattr(classifier, "decision_function"):  # Unlike a probability, it never saturates.
        scores = np.asarray(classifier.decision_function(rows), np.float64)
    else:
        both = np.log(np.clip(classifier.predict_proba(rows), _LEAST_PROBABILITY, 1))
        scores = both[:, 1] - both[:, 0]
    if scores.shape != (len(rows),) or not np.isfinite(scores).all():
        raise ValueError(f"{len(rows)} rows did not give {len(rows)} finite scores")
    return scores


@contextlib.contextmanager
def _reporting(spec: dict[str, Any], what: str) -> Iterator[None]:
    try:
        with _one_thread():
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each library has its own errors, and so has a user's code.
        raise InputError(
            f"{spec['name']}: {what}: {in_one_line(error, own_file(spec))}."
        ) from error


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def _one_thread() -> contextlib.AbstractContextManager:
    """OpenMP's threads spin while they wait, and beside JAX's they wait for very long."""
    return _thread_pools().limit(limits=1, user_api="openmp")


@functools.cache
def _thread_pools() -> Any:
    import sklearn.ensemble  # noqa: F401  Only a library that is loaded can be limited.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


ESTIMATOR = ScikitLearn
