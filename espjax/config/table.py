"""The settings of each front end, model and estimator. settings.py has the shared ones."""

from espjax.config import rules
from espjax.config.rules import Choice, Duration, Number, Setting, Several, Whole

_FLAG, _TEXT, _PATH, _HERTZ = rules.FLAG, rules.TEXT, rules.PATH, rules.HERTZ
_AMOUNT, _SHARE, _COUNT, _SIZE = rules.AMOUNT, rules.SHARE, rules.COUNT, rules.SIZE
_RATE, _DEPTH = Number(0, 1, below=True), Whole(1, 256)

_EDGES = Setting(Several(_AMOUNT, 2, 4096), "Hz between neighbouring bands, rising")

# By `front_end.name`.
FRONT_ENDS: dict[str, dict[str, Setting]] = {
    "raw": {},
    "band_power": {"edges": _EDGES},
    "classic": {
        "edges": _EDGES,
        "edge_share": Setting(
            Number(0, 1, above=True, below=True), "The share of the power below the spectral edge"
        ),
        "order": Setting(_DEPTH, "The autoregression's order"),
    },
    "cwt": {
        "wavelet": Setting(_TEXT, "Any of PyWavelets' continuous wavelets"),
        "scales": Setting(Whole(1, 4096), "How many, evenly spaced in log frequency"),
        "lowest": Setting(Number(0.01, 10**6), "The lowest frequency, in Hz"),
        "highest": Setting(_HERTZ, "The highest, in Hz; at most 0.4 of the rate is used"),
        "pool": Setting(_COUNT, "Samples whose power is averaged into one time step"),
    },
    "stft": {
        "recipe": Setting(Choice("three_tower", "truong"), "Whose spectrogram to compute"),
        "mains": Setting(Number(0, 1000), "Hz to remove, with harmonics; 0 for none", "the data's"),
        "rescale": Setting(_FLAG, "Stretch each channel of each window to span 0 to 1"),
    },
    "text": {
        "tokenizer": Setting(_PATH, "A folder with a tokenizer.json, or a name on Hugging Face"),
        "tokens": Setting(Whole(3, 2**20), "What each text is padded or cut to"),
    },
}

_DROPOUT = Setting(_RATE, "The share of values that training drops")
_MOMENTUM = Setting(_SHARE, "The momentum of the running batch statistics")
_HEAD_WIDTH = Setting(_SIZE, "Units of the hidden layer before the logits")
_TRANSFORMER = {
    "width": Setting(_SIZE, "The size of a token"),
    "depth": Setting(_DEPTH, "Blocks in an encoder"),
    "heads": Setting(_SIZE, "Attention heads in a block"),
    "mlp_width": Setting(_SIZE, "Units of a block's feed-forward network"),
    "dropout": _DROPOUT,
}
_PRETRAINED = {
    "checkpoint": Setting(_PATH, "A folder with the weights, or a name on Hugging Face"),
    "from_scratch": Setting(_FLAG, "Ignore the checkpoint and train every layer"),
}
_TOWER = Choice("step", "channel", "frequency")

# By `model.name`.
MODELS: dict[str, dict[str, Setting]] = {
    "band_power": {},
    "eegnet": {
        "filters": Setting(_SIZE, "Filters in time; the paper's F1"),
        "spatial": Setting(_SIZE, "Filters over the channels for each of those; the paper's D"),
        "maps": Setting(_SIZE, "Maps of the separable convolution; the paper's F2"),
        "kernels": Setting(Several(_SIZE, 2, 2), "Steps that each block's filters span in time"),
        "pools": Setting(Several(_SIZE, 2, 2), "Steps that are averaged after each block"),
        "dropout": _DROPOUT,
        "momentum": _MOMENTUM,
        "centre": Setting(_FLAG, "Subtract each channel's mean over the window first"),
    },
    "espformer": _TRANSFORMER
    | {
        "head_width": _HEAD_WIDTH,
        "stem": Setting(Several(_SIZE, 0), "Strides of convolutions that first shorten the signal"),
    },
    "forecast": {
        "memories": Setting(
            Several(Duration(positive=True), 0), "Over these, trailing means of the features fade"
        ),
        "periods": Setting(
            Several(Duration(positive=True), 0), "The cycles whose phase is estimated"
        ),
        "components": Setting(_SIZE, "More features are reduced to this many principal components"),
        "ridge": Setting(Number(0, above=True), "The penalty on the features' weights"),
    },
    "longformer": _PRETRAINED
    | _TRANSFORMER
    | {
        "vocabulary": Setting(_SIZE, "Tokens that have an embedding"),
        "positions": Setting(_SIZE, "Two more than the longest text"),
        "window": Setting(Whole(2, 2**20), "Neighbours that a token attends to, half on each side"),
        "epsilon": Setting(Number(0, 1, above=True), "What the layer norms add to a variance"),
    },
    "mvit": _TRANSFORMER
    | {
        "patch": Setting(Several(_SIZE, 2, 2), "A patch's size in frequency and in time"),
        "head_width": _HEAD_WIDTH,
        "shared": Setting(_FLAG, "All channels' encoders have the same weights"),
        "linear_gain": Setting(_AMOUNT, "How fast a linear path beside them learns; 0 for none"),
    },
    "pooling_cnn": {
        "frames": Setting(_SIZE, "Time steps are averaged until about this many are left"),
        "maps": Setting(Several(_SIZE, 2, 2), "Maps of the two convolutions"),
        "hidden": _HEAD_WIDTH,
        "dropout": Setting(Several(_RATE, 2, 2), "Dropout before and after that layer"),
    },
    "resnet": {
        "stem": Setting(_SIZE, "Filters of the first convolution"),
        "widths": Setting(Several(_SIZE, 0), "Filters of each residual unit"),
        "strides": Setting(Several(_SIZE, 0), "By how much each unit shortens the signal"),
        "kernel": Setting(_SIZE, "Samples that a convolution spans"),
        "dropout": _DROPOUT,
        "momentum": _MOMENTUM,
    },
    "sdcn": {
        "dilations": Setting(Several(_SIZE), "Each path's dilation along time"),
        "filters": Setting(Several(_SIZE, 0), "Filters of each kernel size, for each block"),
        "kernels": Setting(Several(_SIZE), "The kernel sizes that a block has side by side"),
        "hidden": Setting(Several(_SIZE, 0), "Units of each dense layer before the logits"),
        "dropout": _DROPOUT,
    },
    "segformer": _PRETRAINED
    | {
        "side": Setting(Whole(32, 2**20), "An image's height and width"),
        "widths": Setting(Several(_SIZE, 1, 4), "The size of each stage's tokens"),
        "depths": Setting(Several(Whole(0, 256), 1, 4), "Blocks in each stage"),
        "heads": Setting(Several(_SIZE, 1, 4), "Attention heads in each stage"),
        "drop_path": Setting(_RATE, "The rate of stochastic depth in the last block"),
    },
    "stft_cnn": {
        "hidden": _HEAD_WIDTH,
        "dropout": _DROPOUT,
        "momentum": _MOMENTUM,
        "pad_short_axes": Setting(_FLAG, "Pad a spectrogram that is too small for the network"),
    },
    "three_tower": _TRANSFORMER
    | {
        "depth": Setting(Whole(0, 256), "Blocks in a tower"),
        "towers": Setting(Several(_TOWER, 1, 3), "The axes that get an encoder"),
        "head_size": Setting(_SIZE, "The size of each head", "width / heads"),
        "positions": Setting(Several(_TOWER, 0, 3), "The towers whose tokens get positions"),
        "causal_training": Setting(_FLAG, "In training, a step reads only earlier steps"),
    },
}

# By `estimator.name`.
ESTIMATORS: dict[str, dict[str, Setting]] = {
    "ensemble": {
        "members": Setting(
            _TEXT,
            "A list of configs. One may be named again, for another seed, and may be followed by "
            "changes in brackets: `trees,mvit,mvit(train.epochs=3)`",
        ),
        "overrides": Setting(
            _TEXT,
            "The keys of `train` that go to every member although they have their default value. "
            "A flag adds its key",
        ),
    },
    "trees": {
        "trees": Setting(_SIZE, "How many are boosted"),
        "learning_rate": Setting(Number(0, 1, above=True), "By how much each tree is shrunk"),
        "depth": Setting(_DEPTH, "The most splits from a tree's root to a leaf"),
        "feature_share": Setting(
            Number(0, 1, above=True), "The share of the features that each split may choose from"
        ),
    },
}

BY_NAME = {"front_end": FRONT_ENDS, "model": MODELS, "estimator": ESTIMATORS}
