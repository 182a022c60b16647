"""Gradient-boosted trees on log band powers.

    python -m espjax.main --config=configs/trees.py --data=PATH

It follows no one paper. Boosted trees on six band powers reached an AUC of 0.77 in the Melbourne
2016 contest, as part of the winning blend. The trees are scikit-learn's, and their number and
size are our choices. The variants bm1 to bm12 run it on that benchmark of MLSPred-Bench.
"""

from ml_collections import ConfigDict

from espjax.config import base_config
from espjax.variants import read_variants


def get_config(variant: str = "") -> ConfigDict:
    config = base_config()
    read_variants(config, variant, ())
    config.front_end = ConfigDict(
        {"name": "band_power", "edges": (0.5, 2.0, 4.0, 8.0, 13.0, 20.0, 30.0, 45.0, 70.0, 100.0)}
    )
    config.estimator.update(name="trees", trees=100, learning_rate=0.1, depth=3, feature_share=0.3)
    return config
