"""The input check across the files of a training set, and the data's own mains."""

import dataclasses
from datetime import timedelta

import numpy as np
import pytest
from scipy import signal

import espjax
from espjax.config.settings import settings_of
from espjax.core import spans
from espjax.experiment.study import network_for
from espjax.experiment.survey import survey_of
from espjax.protocol.folds import make_folds
from espjax.protocol.plan import make_plans
from espjax.sources.registry import load_cohort
from tests.fixtures.edf import START, write_edf
from tests.fixtures.runs import BRIEF, brief, write_lab
from tests.fixtures.untrained import CHANNELS, noise

TIME = np.arange(100 * 256) / 256
FAULTS = {
    "amplitude far": lambda eeg: {"microvolts": eeg, "unit": "mV"},
    "recorded at 128 Hz": lambda eeg: {"microvolts": eeg[:, ::2], "rate": 128},
    "lack a band": lambda eeg: {"microvolts": signal.resample(eeg[:, ::2], len(TIME), axis=1)},
    "mains hum": lambda eeg: {"microvolts": eeg + 25 * np.sin(2 * np.pi * 50 * TIME)},
    "are clipped": lambda eeg: {"microvolts": np.clip(eeg, -20, 20)},
    "dead channel (F7-T7)": lambda eeg: {"microvolts": eeg * [[1], [0], [1]]},
}


def surveyed(root, odd=(), fault=None, name="band_power", mains=0, stated=None, **changes):
    """Nine files of 100 s, of which those numbered `odd` have the fault."""
    for number in range(9):
        eeg = noise(3, len(TIME), number) + 6 * np.sin(2 * np.pi * mains * TIME)
        fields = FAULTS[fault](eeg) if number in odd else {"microvolts": eeg}
        start = START + timedelta(seconds=100 * number)
        write_edf(root / f"a/{number}.edf", CHANNELS, 100, start=start, **fields)
    rows = [f"a,{number}.edf,90,95" for number in (2, 5, 8)]
    (root / "seizures.csv").write_text("\n".join(["subject,file,onset_seconds,end_seconds", *rows]))
    timing = {key: value for key, value in BRIEF.items() if key.startswith(("protocol", "data"))}
    settings = settings_of(espjax.get_config(name, timing | {"data.path": str(root)} | changes))
    (plan,) = make_plans(dataclasses.replace(load_cohort(settings), mains=stated), settings)
    settings, survey = survey_of(settings, plan)
    return settings, survey, survey.notices(network_for(settings, plan).front_end)


def test_sound_files_get_no_notice(tmp_path):
    assert surveyed(tmp_path)[2] == []


@pytest.mark.parametrize("odd", [(4,), (0, 1, 2, 7)], ids=["one", "nearly half"])
@pytest.mark.parametrize("fault", FAULTS)
def test_odd_files_of_a_training_set_are_named(fault, odd, tmp_path):
    (notice,) = surveyed(tmp_path, odd, fault)[2]
    assert notice.startswith(", ".join(f"a/{number}.edf" for number in odd) + ": ")
    assert fault in notice


@pytest.mark.parametrize("name", ["three_tower", "gtn", "stft_cnn"])
@pytest.mark.parametrize(
    ("mains", "stated", "removed"), [(50, None, 50), (60, None, 60), (0, 50.0, 50), (0, None, 60)]
)
def test_the_datasets_own_mains_is_the_default(name, mains, stated, removed, tmp_path):
    settings, _, notices = surveyed(tmp_path, name=name, mains=mains, stated=stated)
    assert (settings.front_end["mains"], notices) == (removed, [])


def test_sienas_50_hz_under_a_config_for_60_gets_a_notice(tmp_path):
    from espjax.sources.siena import SOURCE

    asked = {"front_end.mains": 60.0}
    settings, _, (notice,) = surveyed(tmp_path, name="three_tower", stated=SOURCE.mains, **asked)
    assert settings.front_end["mains"] == 60
    assert "--config.front_end.mains=50" in notice


def test_a_folds_profile_knows_nothing_of_its_test_files(tmp_path):
    settings, survey, _ = surveyed(tmp_path, (8,), "amplitude far")
    protocol, plan = dataclasses.replace(settings.protocol, split="seizure"), survey.plan
    loud = plan.windows.time[plan.windows.recording == 8]
    saw = {
        spans.contains(fold.train, loud, loud + 4).any(): survey.profile(fold, (0, 128))
        for fold in make_folds(plan, protocol, 0).folds
    }
    assert np.max(saw[False].amplitude) < 40 < 80 < np.max(saw[True].amplitude)


@pytest.mark.slow
def test_a_run_reports_its_odd_files(tmp_path):
    lab = write_lab(tmp_path / "lab")
    file = lab / "a/a_04.edf"
    file.write_bytes(file.read_bytes().replace(b"uV      uV      ", b"mV      mV      "))
    config = brief(lab, train__solver="convex", final_model=False)
    notices = espjax.train_and_evaluate(config, tmp_path / "run")["notices"]
    assert any(text.startswith("a/a_04.edf: most windows have an amplitude") for text in notices)


def test_real_eeg_is_seldom_marked_and_planted_faults_are_found(real_data):
    from benchmarks.input_check import cases, count

    for case in cases(real_data):
        found = count(case)
        assert found.pop("refused") == 0
        assert found.pop("marked") <= 0.15 * found["windows"]
        assert min(found.values()) >= 0.95 * found["windows"]
