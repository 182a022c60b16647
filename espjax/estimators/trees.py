"""Gradient-boosted decision trees, from scikit-learn."""

from typing import Any

from espjax.errors import InputError
from espjax.estimators.scikit_learn import ScikitLearn

# Shallow trees that each see few features: hours of EEG are few, however many windows they hold.
_USUAL = {"trees": 100, "learning_rate": 0.1, "depth": 3, "feature_share": 0.3}


class Trees(ScikitLearn):
    is_named = True
    rows = "frames"

    @classmethod
    def make(cls, spec: dict[str, Any]) -> Any:
        from sklearn.ensemble import HistGradientBoostingClassifier

        if unknown := sorted(spec.keys() - {"name", *_USUAL}):
            raise InputError(f"config.estimator.{unknown[0]}: trees take {', '.join(_USUAL)}.")
        own = _USUAL | spec
        return HistGradientBoostingClassifier(
            max_iter=own["trees"],
            learning_rate=own["learning_rate"],
            max_depth=own["depth"],
            max_leaf_nodes=None,
            max_features=float(own["feature_share"]),
            max_bins=63,
            min_samples_leaf=5,
            l2_regularization=1.0,
            # It would stop on windows that were drawn at random, which leaks.
            early_stopping=False,
        )

    def describe(self) -> list[str]:
        own = _USUAL | self.settings.estimator
        frames = len(self.front_end.feature_shape()) == 2
        return [
            f"It was {own['trees']} gradient-boosted trees of depth {own['depth']} (scikit-learn, "
            f"learning rate {own['learning_rate']:g}, {own['feature_share']:.0%} of the features "
            "at each split)"
            + ("; each frame was an example, and a window's score their mean." if frames else ".")
        ]


ESTIMATOR = Trees
