"""The settings that all experiments share. table.py has the rule and meaning of each."""

from ml_collections import ConfigDict
from ml_collections.config_dict import placeholder


def base_config() -> ConfigDict:
    """Returns the defaults; an experiment adds `model` and overrides the rest."""
    config = ConfigDict()
    config.name = placeholder(str)
    config.revision = 2
    config.seed = 0
    config.baseline = True
    config.final_model = True

    config.data = data = ConfigDict()
    data.path = placeholder(str)
    data.cache = placeholder(str)
    data.rate = placeholder(float)
    data.resample_to = placeholder(float)
    data.window = "10s"
    data.channels = placeholder(str)
    data.subjects = placeholder(str)
    data.without = placeholder(str)
    data.seizure_labels = placeholder(str)
    data.other_labels = placeholder(str)
    data.doubtful_marks = "show"
    data.timezone = placeholder(str)
    data.columns = placeholder(str)
    data.encoding = placeholder(str)
    data.store = "features"
    data.beam_runner = placeholder(str)

    config.simulated = simulated = ConfigDict()
    simulated.subjects = 5
    simulated.seizures = 4
    simulated.preictal_change = 1.0
    simulated.channel = placeholder(str)
    simulated.band = (14.0, 24.0)
    simulated.confounds = "drift,gain,sleep,postictal,clusters"

    config.protocol = protocol = ConfigDict()
    protocol.horizon = placeholder(str)
    protocol.preictal = placeholder(str)
    protocol.interictal_margin = placeholder(str)
    protocol.lead_gap = placeholder(str)
    protocol.split = "auto"
    protocol.scope = "pooled"
    protocol.folds = placeholder(int)
    protocol.benchmark = placeholder(int)
    protocol.repeat_interictal = True
    protocol.shuffle_labels = False
    protocol.drop_duplicates = False
    protocol.clip_score = "mean"

    config.front_end = ConfigDict({"name": "raw"})
    config.model = ConfigDict()

    config.train = train = ConfigDict()
    train.solver = "gradient"
    train.l1_share = 0.0
    train.epochs = 10
    train.batch_size = 32
    train.micro_batch = placeholder(int)
    train.cpu_micro_batch = placeholder(int)
    train.optimizer = "adamw"
    train.learning_rate = 1e-3
    train.schedule = "cosine"
    train.warmup = 0.1
    train.weight_decay = 0.01
    train.clip_norm = 1.0
    train.patience = 3
    train.select_by = "loss"
    train.refit = False
    train.balance = "resample"
    train.time_shift = 1.0
    train.drift = 0.0
    train.normalise = True
    train.fit_to_data = True
    train.dtype = "auto"
    train.init_from = placeholder(str)
    train.save_every = "1min"

    config.alarms = alarms = ConfigDict()
    alarms.rule = "firing_power"
    alarms.k = 24
    alarms.n = 30
    alarms.span = placeholder(str)
    alarms.share = 0.5
    alarms.refractory = placeholder(str)
    alarms.max_gap = "1min"
    alarms.budget = placeholder(float)
    return config
