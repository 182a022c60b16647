"""Longformer, pretrained on text, with a new head that classifies EEG written as numbers.

Parani, Mohammad and Saeed (2024), "Lightweight Transformer exhibits comparable performance
to LLMs for Seizure Prediction", doi:10.1109/bigdata62323.2024.10825319, where it is "LLM".

    python -m espjax.main --config=configs/longformer.py --data=PATH
    python -m espjax.main --config=configs/longformer.py:paper,bm4 --data=TUSZ

The first run fetches allenai/longformer-base-4096 from Hugging Face, unless a folder with the
weights and the tokenizer is given as --config.model.checkpoint=FOLDER. Both need the
`pretrained` extra. It needs an accelerator too: the authors trained for 60 hours on two GPUs.

Published: a mean AUC of 0.71 over MLSPred-Bench's twelve benchmarks, for single texts before
the vote.

The model has the published size. Ours: a batch is 8 windows with all their texts, not 64
shuffled texts, and a window's score is the mean of its seconds' votes. In the plain config
also the schedule and early stopping on the validation loss.

Variants:
    paper: the paper's schedule and choice of epoch instead.
    scratch: no checkpoint; every layer starts at random and is trained. It still fetches
        RoBERTa's tokenizer, unless --config.front_end.tokenizer names a folder.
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
            "name": "longformer",
            "checkpoint": "allenai/longformer-base-4096",
            "from_scratch": "scratch" in variants,
            "vocabulary": 50265,
            "positions": 4098,
            "width": 768,
            "depth": 12,
            "heads": 12,
            "mlp_width": 3072,
            "window": 512,
            "dropout": 0.1,
            "epsilon": 1e-5,
        }
    )
    config.front_end = ConfigDict(
        {"name": "text", "tokenizer": config.model.get_oneway_ref("checkpoint"), "tokens": 2500}
    )
    if "scratch" in variants:
        config.front_end.tokenizer = "FacebookAI/roberta-base"
    config.train.update(epochs=4, batch_size=8, learning_rate=5e-4, time_shift=0.0, normalise=False)
    config.train.update(micro_batch=4, cpu_micro_batch=1)
    if "paper" in variants:
        config.train.update(
            schedule="linear",
            warmup=0.03,
            patience=4,
            select_by="accuracy",
            balance="none",
            fit_to_data=False,
        )
    return config
