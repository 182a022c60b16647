"""The contests' features under an elastic net: what has won on real intracranial EEG.

    python -m espjax.main --config=configs/classic.py --data=PATH

From the winning teams of the Kaggle 2014 and Melbourne 2016 contests come the kinds of
features, windows of 20 to 75 s, and logistic regression with an L1 share of 0.1. Such a
model alone had an AUC of 0.81 in the entry that came second in 2014. We have not run this
config on the contests' raw clips.

Ours are the nine bands, Welch's method, the 30 s window, the logarithms, the spectral edge at
half the power, the autoregression's order, and the choice of the penalty. The winners also
blended many models and re-centred on the test clips; this does neither. The variants bm1 to
bm12 run it on that benchmark of MLSPred-Bench.
"""

from ml_collections import ConfigDict

from espjax.config import base_config
from espjax.variants import read_variants


def get_config(variant: str = "") -> ConfigDict:
    config = base_config()
    config.data.window = "30s"
    read_variants(config, variant, ())
    config.front_end = ConfigDict(
        {
            "name": "classic",
            "edges": (0.5, 2.0, 4.0, 8.0, 13.0, 20.0, 30.0, 45.0, 70.0, 100.0),
            "edge_share": 0.5,
            "order": 5,
        }
    )
    config.model = ConfigDict({"name": "band_power"})
    config.train.solver = "convex"
    config.train.l1_share = 0.1
    config.train.time_shift = 0.0
    return config
