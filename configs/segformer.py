"""SegFormer MiT-B0, pretrained on ImageNet and partly retrained on EEG tiled into images.

Parani, Mohammad and Saeed (2024), "Lightweight Transformer exhibits comparable performance
to LLMs for Seizure Prediction", doi:10.1109/bigdata62323.2024.10825319, where it is "ViT".

    python -m espjax.main --config=configs/segformer.py --data=PATH
    python -m espjax.main --config=configs/segformer.py:paper,bm4 --data=TUSZ

The first run fetches nvidia/mit-b0 from Hugging Face, unless a folder is given as
--config.model.checkpoint=FOLDER. Both need the `pretrained` extra.

Published: a mean AUC of 0.70 over MLSPred-Bench's twelve benchmarks, and 0.77 on BM4, with
each image scored on its own.

The model has the published size. Ours: a window's score is the mean of its images', and the
columns left after tiling repeat the first channels. In the plain config also standardised
inputs, shifts in time and the training recipe.

Variants:
    paper: the paper's recipe instead, on microvolts as they are.
    scratch: no checkpoint; every layer starts at random and is trained.
    bm1 to bm12: that benchmark's windows and split.
"""

from ml_collections import ConfigDict

from espjax.config import base_config
from espjax.variants import read_variants


def get_config(variant: str = "") -> ConfigDict:
    config = base_config()
    variants = read_variants(config, variant, ("paper", "scratch"))
    config.data.window = "5s"
    config.data.resample_to = 256.0
    config.data.channels = "tcp20"
    config.model = ConfigDict(
        {
            "name": "segformer",
            "checkpoint": "nvidia/mit-b0",
            "from_scratch": "scratch" in variants,
            "side": 512,
            "widths": (32, 64, 160, 256),
            "depths": (2, 2, 2, 2),
            "heads": (1, 2, 5, 8),
            "drop_path": 0.1,
        }
    )
    config.train.update(epochs=5, batch_size=16, micro_batch=16, cpu_micro_batch=4)
    if "paper" in variants:
        config.train.update(
            batch_size=64,  # Windows: the paper's 128 images.
            learning_rate=1e-3,
            schedule="linear",
            patience=5,
            select_by="accuracy",
            balance="none",
            time_shift=0.0,
            normalise=False,
            fit_to_data=False,
        )
    return config
