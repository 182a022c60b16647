"""Truong's CNN on spectrograms of 30 s windows, with one model for each subject.

Truong et al. (2018), "Convolutional neural networks for seizure prediction using intracranial
and scalp electroencephalogram", Neural Networks 105, 104-111. The sizes and the recipe follow
the authors' code.

    python -m espjax.main --config=configs/stft_cnn.py --data=PATH
    python -m espjax.main --config=configs/stft_cnn.py:paper --data=CHBMIT

Published: 81.2% of seizures predicted at 0.16 false alarms an hour, on 13 cases of CHB-MIT,
leaving one seizure out, with a horizon of 5 minutes and a preictal span of 30.

The model has the published size. Ours: padding where a spectrogram is too small for it,
running statistics that settle within a short run, standardised inputs, shifts in time, the
training recipe and the alarm rule.

Variants:
    paper: the authors' 13 cases, recipe and alarm rule (8 of 10 windows), and no padding.
    bm1 to bm12: that benchmark's windows and split.
"""

from ml_collections import ConfigDict
from ml_collections.config_dict import placeholder

from espjax.config import base_config
from espjax.variants import read_variants

CASES_LEFT_OUT = (4, 6, 7, 8, 11, 12, 15, 16, 17, 22, 24)


def get_config(variant: str = "") -> ConfigDict:
    config = base_config()
    variants = read_variants(config, variant, ("paper",))
    config.data.window = "30s"
    config.protocol.scope = "per_subject"
    config.front_end = ConfigDict({"name": "stft", "recipe": "truong", "mains": placeholder(float)})
    config.model = ConfigDict(
        {"name": "stft_cnn", "hidden": 128, "dropout": 0.5, "momentum": 0.9, "pad_short_axes": True}
    )
    if "paper" in variants:
        config.data.without = ",".join(f"chb{case:02d}" for case in CASES_LEFT_OUT)
        config.model.update(momentum=0.99, pad_short_axes=False)
        config.alarms.update(rule="k_of_n", k=8, n=10)
        config.train.update(
            epochs=50,
            batch_size=32,
            optimizer="adam",
            learning_rate=5e-4,
            schedule="constant",
            warmup=0.0,
            clip_norm=0.0,
            patience=10,
            balance="overlap",
            time_shift=0.0,
            normalise=False,
            fit_to_data=False,
        )
    return config
