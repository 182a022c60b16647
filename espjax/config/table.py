"""Every setting's rule and meaning. The checks and the manual's reference both come from here.

Upper limits only catch slips of the finger: they lie far beyond any useful value.
"""

from espjax.config.rules import (
    Choice,
    Duration,
    Flag,
    Location,
    Number,
    Setting,
    Several,
    Text,
    Whole,
)

_FLAG, _TEXT, _PATH, _DURATION = Flag(), Text(), Location(), Duration()
_AMOUNT, _SHARE, _RATE = Number(), Number(0, 1), Number(0, 1, below=True)
_COUNT, _SIZE, _DEPTH = Whole(1, 10**9), Whole(1, 2**20), Whole(1, 256)
_HERTZ = Number(0, 10**6, above=True)

SHARED = {
    "seed": Setting(
        Whole(0, 2**31), "Decides folds, weights, batches, dropout and the simulated cohort"
    ),
    "name": Setting(_TEXT, "Shown in the report and in tables", "the config's"),
    "revision": Setting(
        Whole(1, 2),
        "Which of espjax's defaults apply; a run that was begun under revision 1 "
        "[keeps them](runs.md)",
    ),
    "baseline": Setting(_FLAG, "Also train the band-power model on the same folds"),
    "final_model": Setting(_FLAG, "Also train the model that `predict` uses"),
    "data.path": Setting(_PATH, "The same as `--data`", "simulated"),
    "data.cache": Setting(
        _PATH,
        "The same as `--data_dir`: where datasets are built, or a [bucket](../how-to/cluster.md)",
        "TFDS's folder",
    ),
    "data.rate": Setting(Number(1, 10**6), "Hz, for files that do not state it", ""),
    "data.resample_to": Setting(
        _HERTZ,
        "The model's rate; short clips and much slower data keep their own, with a notice",
        "the data's own",
    ),
    "data.window": Setting(
        Duration(positive=True), "What a model reads at once; shortened to fit shorter clips"
    ),
    "data.channels": Setting(
        _TEXT,
        "`bipolar18`, `chbmit23` or `tcp20` is used where the data allows; a list such as "
        "`FP1-F7,F7-T7` is strict, and files that lack one are skipped by name",
        "the data's own",
    ),
    "data.subjects": Setting(_TEXT, "A list of the only subjects to use", "all"),
    "data.without": Setting(_TEXT, "A list of subjects to leave out", ""),
    "data.seizure_labels": Setting(
        _TEXT,
        "A list of [the lab's own labels](../how-to/own-data.md#your-own-labels) for seizures",
        "",
    ),
    "data.other_labels": Setting(_TEXT, "A list of labels that are no seizure", ""),
    "data.doubtful_marks": Setting(
        Choice("show", "avoid"),
        "`avoid` labels no EEG interictal near a mark that may mean a seizure",
    ),
    "data.timezone": Setting(
        _TEXT, "The zone of the recorder's and the tables' clocks, such as `Europe/Berlin`", ""
    ),
    "data.columns": Setting(
        _TEXT, "Which column of a table is which, as a list of `HEADER=MEANING`", ""
    ),
    "data.encoding": Setting(
        _TEXT, "The encoding of annotations and tables that are not in Unicode, such as `gbk`", ""
    ),
    "data.store": Setting(
        Choice("features", "raw"), "`raw` stores microvolts and runs the front end inside the step"
    ),
    "data.beam_runner": Setting(_TEXT, "Build on this [Apache Beam runner](tfds.md)", ""),
    "simulated.subjects": Setting(Whole(1, 10**4), "How many people"),
    "simulated.seizures": Setting(Whole(1, 10**4), "How many for each person"),
    "simulated.preictal_change": Setting(Number(0, 100), "Its strength; 0 switches it off"),
    "simulated.channel": Setting(_TEXT, "The only channel that shows it", "all"),
    "simulated.band": Setting(Several(_AMOUNT, 2, 2), "Its band, in Hz"),
    "simulated.confounds": Setting(
        _TEXT, "What varies without predicting anything: any of the five in the default", "none"
    ),
    "protocol.horizon": Setting(_DURATION, "From the end of the preictal span to onset", "`5min`"),
    "protocol.preictal": Setting(Duration(positive=True), "Length of the preictal span", "`30min`"),
    "protocol.interictal_margin": Setting(
        _DURATION, "Least distance of interictal EEG from any seizure", "`4h`"
    ),
    "protocol.lead_gap": Setting(
        _DURATION, "Least time since the last seizure for one to be predicted", "horizon + preictal"
    ),
    "protocol.split": Setting(
        Choice("auto", "subject", "seizure", "group", "chronological", "official", "random"),
        "What a fold holds out",
    ),
    "protocol.folds": Setting(
        Whole(2, 10**9),
        "Deal the people, seizures, groups or windows into this many folds",
        "by split",
    ),
    "protocol.scope": Setting(
        Choice("pooled", "per_subject"),
        "`per_subject` gives each person their own channels, folds and models",
    ),
    "protocol.benchmark": Setting(
        Whole(1, 12),
        "That [benchmark](mlspred-bench.md), with its own timing, windows and split",
        "",
    ),
    "protocol.repeat_interictal": Setting(
        _FLAG, "False gives a benchmark without its repeated interictal blocks"
    ),
    "protocol.drop_duplicates": Setting(
        _FLAG, "Leave copies of test windows out of training, instead of stopping"
    ),
    "protocol.clip_score": Setting(
        Choice("mean", "max", "std"),
        "A clip's score from its windows' probabilities; `std` is their standard deviation",
    ),
    "protocol.shuffle_labels": Setting(_FLAG, "The audit's control"),
    "train.solver": Setting(
        Choice("gradient", "convex"),
        "`convex` fits a [logistic regression](baselines.md) to convergence, and needs none of "
        "the settings for epochs, batches or the optimiser",
    ),
    "train.l1_share": Setting(
        _SHARE, "For `convex`: the lasso's share of the penalty, so above 0 it is an elastic net"
    ),
    "train.epochs": Setting(_COUNT, "How many at most"),
    "train.batch_size": Setting(_SIZE, "Windows in a step, over all devices together"),
    "train.micro_batch": Setting(
        _SIZE,
        "Examples that one device works on at once, which saves memory and changes no result; "
        "models with batch statistics ignore it, and a CPU then stays "
        "[one device](performance.md#cores)",
        "",
    ),
    "train.cpu_micro_batch": Setting(_SIZE, "A further such limit, which only a CPU obeys", ""),
    "train.balance": Setting(
        Choice("resample", "overlap", "none"),
        "`resample` draws half of each batch from each class, and an epoch is twice the rarer "
        "class; `overlap` first adds overlapping preictal windows, for training only; `none` "
        "takes the windows as they are",
    ),
    "train.fit_to_data": Setting(
        _FLAG,
        "An epoch has at least 30 steps, and early stopping looks at about 2,048 validation "
        "windows at most; every `:paper` variant turns this off",
    ),
    "train.optimizer": Setting(Choice("adamw", "adam", "adagrad"), "What updates the weights"),
    "train.learning_rate": Setting(_AMOUNT, "At its peak"),
    "train.schedule": Setting(
        Choice("cosine", "linear", "constant", "plateau"),
        "`plateau` takes a tenth after 7 epochs without a better loss, down to 1e-5",
    ),
    "train.warmup": Setting(_SHARE, "The share of the steps over which the rate rises"),
    "train.weight_decay": Setting(_AMOUNT, "AdamW only; not on biases and norms"),
    "train.clip_norm": Setting(_AMOUNT, "The gradient's largest norm; 0 for no limit"),
    "train.select_by": Setting(
        Choice("loss", "accuracy", "auc", "last"),
        "Keep the epoch that is best by this on validation data, or the last",
    ),
    "train.refit": Setting(
        _FLAG,
        "Once validation data has given the epoch, the calibration and the threshold, "
        "[train again with it](models.md#training-again-on-the-validation-data)",
    ),
    "train.patience": Setting(
        Whole(0, 10**9), "Stop after this many epochs without a better one; 0 for never"
    ),
    "train.time_shift": Setting(
        _SHARE, "Random circular shifts in time, over this share of the window"
    ),
    "train.drift": Setting(
        Number(0, 100),
        "Strength of the random offsets that "
        "[imitate drift](models.md#the-recipe-for-few-seizures) in training; 1 is that of the "
        "interictal training windows",
    ),
    "train.normalise": Setting(
        _FLAG, "Standardise by channel and frequency, from training windows"
    ),
    "train.dtype": Setting(
        Choice("auto", "float32", "bfloat16"),
        "`auto` is `bfloat16` [where it is quick](accelerators.md#precision), else `float32`",
    ),
    "train.init_from": Setting(
        _PATH, "[Start from another run](runs.md#adapting-a-model-to-one-person)", ""
    ),
    "train.save_every": Setting(
        _DURATION, "Time between checkpoints, and [more for large ones](runs.md#checkpoints)"
    ),
    "alarms.rule": Setting(Choice("firing_power", "k_of_n"), "How windows become an alarm"),
    "alarms.span": Setting(_DURATION, "Firing power looks back this far", "the preictal span"),
    "alarms.share": Setting(
        Number(0, 1, above=True), "The share of those windows that must be positive"
    ),
    "alarms.k": Setting(_COUNT, "For `k_of_n`: how many windows must be positive"),
    "alarms.n": Setting(_COUNT, "For `k_of_n`: among how many"),
    "alarms.refractory": Setting(
        _DURATION, "No second alarm within this time", "horizon + preictal"
    ),
    "alarms.max_gap": Setting(_DURATION, "A longer gap resets the smoother"),
    "alarms.budget": Setting(
        _AMOUNT, "Choose the threshold for this many false alarms per hour on validation data", ""
    ),
}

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

BY_NAME = {"front_end": FRONT_ENDS, "model": MODELS}
