import itertools

import numpy as np
import pytest
from scipy.signal import welch

import espjax
from espjax.config.settings import settings_of
from espjax.core.cohort import INTERICTAL, PREICTAL
from espjax.experiment.run import cohort_of
from espjax.protocol.plan import make_plans
from espjax.sources.simulated import _clustered_seizures

NIGHTFALL = 20  # With this seed the first recording begins shortly before 23:00.


def planned(**changes):
    small = {"subjects": 1, "seizures": 2} | changes
    config = espjax.get_config("mvit", {f"simulated.{key}": value for key, value in small.items()})
    return make_plans(cohort_of(config), settings_of(config))[0]


def spectra(plan):
    """Returns the median spectrum of each class, as (channel, whole Hz)."""
    found = {}
    for label in (INTERICTAL, PREICTAL):
        rows = plan.windows[plan.windows.label == label]
        windows = [
            plan.recordings[index].recording.signal.read(plan.layout.channels, 256, start, 2560)
            for index, start in zip(rows.recording, rows.start, strict=True)
        ]
        found[label] = np.median(welch(np.array(windows), 256, nperseg=256)[1], axis=0)
    return found


def test_the_cohort_has_gaps_its_own_timing_and_says_that_it_is_simulated():
    plan = planned()
    (timeline,) = plan.timelines.values()
    assert plan.cohort.simulated
    assert str(plan.timing).startswith("horizon 1min, preictal 5min, interictal margin 10min")
    assert len(timeline.usable) == 2
    assert len(timeline.recorded) == len(plan.recordings) > 3


def test_the_background_falls_with_frequency_and_carries_mains_hum():
    power = spectra(planned())[INTERICTAL].mean(axis=0)
    assert 1 < np.log(power[14] / power[100]) / np.log(101 / 15) < 1.7
    assert power[60] > 10 * power[55]


def test_the_change_is_where_it_was_planted_and_nowhere_else():
    def growth(hz, **changes):
        """Of the band's power before seizures, against a band that shares each file's gain."""
        power = spectra(planned(**changes))
        ratio = power[PREICTAL] / power[INTERICTAL]
        return ratio[:, hz].mean(axis=1) / ratio[:, 66:76].mean(axis=1)

    planted = growth(slice(51, 56), channel="T7-P7", band=(50.0, 56.0))
    # 1.2 times the background, by a person's own factor of 0.64 to 1.44.
    assert 1.5 < planted[1] < 3
    assert planted[[0, 2, 3]] == pytest.approx(1, abs=0.25)
    assert growth(slice(15, 23), preictal_change=0.0) == pytest.approx(1, abs=0.25)


def cohort(confounds, seed=0, **changes):
    small = {"subjects": 1, "seizures": 3, "preictal_change": 0.0, "confounds": confounds}
    settings = {f"simulated.{key}": value for key, value in (small | changes).items()}
    return cohort_of(espjax.get_config("mvit", settings | {"seed": seed}))


def decibels(confound, low, high, seed=0):
    """What the confound adds to a band, by (minute, channel), against the same EEG without it.

    Also returns each minute's file, its middle on the session's clock, and the session.
    """
    power = []
    for names in ("", confound):
        root, rows = cohort(names, seed).root, []
        for path in sorted(root.glob("*/*.edf")):
            eeg = espjax.read_eeg(path).microvolts
            minutes = eeg[:, : eeg.shape[1] // 15360 * 15360].reshape(4, -1, 15360)
            rows.append(welch(minutes, 256, nperseg=256)[1][..., low:high].sum(axis=-1).T)
        power.append(np.concatenate(rows))
    (session,) = cohort(confound, seed).subjects[0].sessions
    file = np.repeat(np.arange(len(rows)), [len(own) for own in rows])
    starts = [one.start for one in session.recordings]
    time = np.concatenate([at + 60 * np.arange(len(r)) for at, r in zip(starts, rows, strict=True)])
    return 10 * np.log10(power[1] / power[0]), file, time + 30, session


def test_gain_holds_within_a_file_and_jumps_between_files():
    added, file, _, _ = decibels("gain", 15, 24)
    levels = np.array([np.median(added[file == number], axis=0) for number in np.unique(file)])
    assert np.median(np.abs(added - levels[file])) < 0.05
    # A spread of 0.12 in log amplitude is 1.04 dB.
    assert levels.std() == pytest.approx(1.04, rel=0.3)


@pytest.mark.parametrize("band", [(9, 12), (15, 24)])
def test_drift_is_small_over_a_minute_and_large_over_an_hour(band):
    added = decibels("drift", *band)[0]
    near, far = (np.abs(added[lag:] - added[:-lag]).mean() for lag in (1, 60))
    assert far > max(1, 5 * near)


def test_sleep_raises_delta_and_lowers_alpha_at_night_by_the_files_clock():
    delta, _, time, session = decibels("sleep", 2, 4, seed=NIGHTFALL)
    alpha = decibels("sleep", 8, 12, seed=NIGHTFALL)[0]
    hour = (session.time_of_day + time) / 3600 % 24
    awake, asleep = (hour > 7) & (hour < 22.98), (hour > 23.3) | (hour < 6.5)
    assert min(awake.sum(), asleep.sum()) > 15
    assert np.abs(delta[awake]).max() == 0
    assert np.median(delta[asleep]) > 3
    assert np.median(alpha[asleep]) < -1.5


def test_slowing_follows_each_seizure_and_fades():
    delta, _, time, session = decibels("postictal", 2, 4)
    ends = np.array([seizure.end for seizure in session.seizures])
    assert np.abs(delta[time < ends[0] - 30]).max() == 0
    for end in ends:
        since = time - end
        assert delta[(since > 30) & (since < 150)].mean() > 4
    assert delta[(time > ends[0] + 1080) & (time < ends[0] + 1200)].mean() < 1


def test_with_clusters_the_time_since_a_seizure_does_not_give_the_next_away():
    def gaps(confounds):
        (session,) = cohort(confounds, seizures=8).subjects[0].sessions
        return np.array([b.onset - a.end for a, b in itertools.pairwise(session.seizures)])

    regular, clustered = gaps(""), gaps("clusters")
    assert regular.std() < 0.15 * regular.mean()
    assert clustered.std() > 0.5 * clustered.mean()
    assert clustered.min() < 600 < 1800 < clustered.max()


@pytest.mark.parametrize("count", [1, 2, 4, 30])
def test_clustered_seizures_all_count_and_leave_interictal_time_in_a_cohort_of_like_size(count):
    for seed in range(50):
        seizures, seconds = _clustered_seizures(np.random.default_rng(seed), count)
        assert len(seizures) == count
        assert all(b.onset - a.end > 360 for a, b in itertools.pairwise(seizures))
        assert min(seizures[0].onset - 240, seconds - seizures[-1].end - 120) >= 600
        assert seconds == pytest.approx(1722 * count + 120, rel=0.02)


def test_the_order_and_spacing_of_names_make_no_new_cohort():
    assert cohort("sleep,gain", seizures=1).root == cohort(" gain, sleep,", seizures=1).root


def test_an_unknown_confound_is_named_with_the_choices():
    with pytest.raises(espjax.InputError, match=r"no confound 'slep'.*drift, gain, sleep"):
        cohort("drift,slep")


@pytest.mark.slow
def test_the_confounds_alone_fool_a_split_by_seizure_but_not_one_that_trains_on_the_past(tmp_path):
    nothing = {"simulated.preictal_change": 0.0, "protocol.scope": "per_subject"}
    found = {}
    for split in ("seizure", "chronological"):
        changes = nothing | {"protocol.split": split, "final_model": False}
        config = espjax.get_config("band_power", changes)
        found[split] = espjax.train_and_evaluate(config, tmp_path / split)
        assert found[split]["verdict"]["outcome"] != "better"
    assert found["seizure"]["window"]["auc"] > 0.7
    assert found["chronological"]["window"]["auc"] < 0.6
