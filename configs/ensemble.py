"""An equal blend of unlike models: a ridge, an elastic net, boosted trees and MViT.

    python -m espjax.main --config=configs/ensemble.py --data=PATH
    python -m espjax.main --config=configs/ensemble.py --data=PATH \\
        --config.estimator.members=mvit,mvit,mvit

Blends won both Kaggle contests, since the best model changes from person to person. Expect one
to come near its best member without knowing which that is. The members are our choice. They read
the ensemble's channels at its rate, and keep their own front ends and windows, up to its 30 s.
The variants bm1 to bm12 run it on that benchmark of MLSPred-Bench.
"""

from ml_collections import ConfigDict

from espjax.config import base_config
from espjax.variants import read_variants


def get_config(variant: str = "") -> ConfigDict:
    config = base_config()
    read_variants(config, variant, ())
    config.data.update(window="30s", resample_to=256.0)
    config.estimator.update(name="ensemble", members="band_power,classic,trees,mvit")
    return config
