"""The three-tower gated transformer on spectrograms of 5 s windows, one model a person.

Yan, Li, Xu, Yu and Xu (2022), "Seizure Prediction Based on Transformer Using Scalp
Electroencephalogram", doi:10.3390/app12094158.

    python -m espjax.main --config=configs/three_tower.py --data=CHBMIT
    python -m espjax.main --config=configs/three_tower.py:paper --data=CHBMIT

Published: sensitivity 96.01%, specificity 96.23% and 0.047 false alarms an hour on 21 cases of
CHB-MIT, from a random 9:1 split. We hold out whole seizures, which gives lower figures.

As in the paper: 18 channels, every case but chb12, chb13 and chb24, a horizon of 3 min,
preictal windows that overlap to balance the classes, and an alarm at 24 of 30 windows. Ours:
a far smaller model, decibels standardised over the training set instead of
stretched in each window, no causal mask, shifts in time, AdamW, and MViT's training for few
seizures: offsets that imitate drift, three epochs, and a second training with the validation data.

Variants:
    paper: the size, front end and recipe of the authors' code instead.
    bm1 to bm12: that benchmark of MLSPred-Bench.
"""

from ml_collections import ConfigDict
from ml_collections.config_dict import placeholder

from espjax.config import base_config
from espjax.variants import read_variants


def get_config(variant: str = "") -> ConfigDict:
    config = base_config()
    paper = "paper" in read_variants(config, variant, ("paper",))
    config.data.update(
        window="5s", resample_to=256.0, channels="bipolar18", without="chb12,chb13,chb24"
    )
    config.protocol.update(scope="per_subject", horizon="3min")
    config.alarms.update(rule="k_of_n", k=24, n=30)
    config.train.balance = "overlap"
    config.front_end = ConfigDict(
        {"name": "stft", "recipe": "three_tower", "mains": placeholder(float), "rescale": paper}
    )
    config.model = ConfigDict(
        {
            "name": "three_tower",
            "towers": ("step", "channel", "frequency"),
            "width": 64,
            "depth": 2,
            "heads": 4,
            "head_size": 16,
            "mlp_width": 128,
            "dropout": 0.2,
            "positions": ("step", "frequency"),
            "causal_training": False,
        }
    )
    # The head sums thousands of values, so Adam's usual rate would swing the logits about.
    config.train.learning_rate = 3e-4
    if paper:
        config.model.update(
            width=512,
            depth=8,
            heads=8,
            head_size=8,
            mlp_width=1024,
            positions=("step",),
            causal_training=True,
        )
        config.train.update(
            epochs=20,
            batch_size=100,
            optimizer="adagrad",
            learning_rate=1e-4,
            schedule="constant",
            warmup=0.0,
            weight_decay=0.0,
            clip_norm=0.0,
            patience=0,
            time_shift=0.0,
            normalise=False,
            fit_to_data=False,
        )
    else:
        config.train.update(epochs=3, select_by="last", drift=0.5, refit=True)
    return config
