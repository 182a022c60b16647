"""Korshunova's CNN, which pools six statistics over time, with one model for each subject.

Korshunova's entry to the Kaggle 2014 contest (IraKorshunova/kaggle-seizure-prediction on GitHub).

    python -m espjax.main --config=configs/pooling_cnn.py --data=PATH

Published: a public AUC of 0.78 and a private one of 0.76, pooled over the contest's subjects,
from band amplitudes in ten frames of a minute.

Hers are the layers, their sizes and the dropout. Ours: a coarse scalogram of 10 s where the
data is raw EEG, the averaging of time steps into ten frames, a floor under the geometric mean,
shifts in time, AdamW's decay in place of her L2 penalty, and MViT's training for few seizures:
offsets that imitate drift, three epochs, and a second training with the validation data.

Variants:
    bm1 to bm12: that benchmark's windows and split.
"""

from ml_collections import ConfigDict

from espjax.config import base_config
from espjax.variants import read_variants


def get_config(variant: str = "") -> ConfigDict:
    config = base_config()
    read_variants(config, variant, ())
    config.data.update(window="10s", resample_to=256.0)
    config.protocol.scope = "per_subject"
    config.front_end = ConfigDict(
        {"name": "cwt", "scales": 16, "lowest": 1.0, "highest": 100.0, "pool": 128}
    )
    config.model = ConfigDict(
        {
            "name": "pooling_cnn",
            "frames": 10,
            "maps": (32, 64),
            "hidden": 512,
            "dropout": (0.3, 0.6),
        }
    )
    config.train.update(epochs=3, select_by="last", drift=0.5, refit=True)
    return config
