"""Logistic regression on log band powers: the baseline to put beside every deep model.

    python -m espjax.main --config=configs/band_power.py --data=PATH

It follows no one paper and has no published result. The nine bands from 0.5 to 100 Hz,
Welch's method and the fit are our choices: it runs to convergence, with a ridge penalty
chosen by cross-validation inside the training side. The variants bm1 to bm12 run it on
that benchmark of MLSPred-Bench.
"""

from ml_collections import ConfigDict

from espjax.config import base_config
from espjax.variants import read_variants


def get_config(variant: str = "") -> ConfigDict:
    config = base_config()
    read_variants(config, variant, ())
    config.baseline = False
    config.front_end = ConfigDict(
        {"name": "band_power", "edges": (0.5, 2.0, 4.0, 8.0, 13.0, 20.0, 30.0, 45.0, 70.0, 100.0)}
    )
    config.model = ConfigDict({"name": "band_power"})
    config.train.solver = "convex"
    # Only train.solver=gradient reads these.
    config.train.epochs = 20
    config.train.learning_rate = 0.02
    config.train.time_shift = 0.0
    return config
