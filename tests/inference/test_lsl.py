"""Real LSL, confined to this machine's loopback address and to a session of its own."""

import json
import os
import queue
import signal
import subprocess
import sys
import threading
import time
import types
import uuid

import numpy as np
import pytest

from espjax import InputError
from espjax.inference.streaming.lsl import Receiver, describe, import_lsl
from tests.fixtures.untrained import CHANNELS, ELECTRODES, noise, untrained_predictor, write_run

PATIENCE = 120

# On one machine only one stream hears a query to the shared port; as a known peer, all do.
CONFIG = """
[multicast]
ResolveScope = machine
MachineAddresses = {{127.0.0.1}}
ListenAddress = 127.0.0.1
[ports]
IPv6 = disable
MulticastPort = {port}
BasePort = {next_port}
PortRange = 8
[lab]
KnownPeers = {{127.0.0.1}}
SessionID = {session}
[log]
level = -3
"""


@pytest.fixture(scope="session")
def lsl(tmp_path_factory):
    """liblsl reads its settings once, at its first use; other processes inherit the variable."""
    file, port = tmp_path_factory.mktemp("lsl") / "lsl_api.cfg", 20000 + os.getpid() % 1000 * 10
    file.write_text(CONFIG.format(port=port, next_port=port + 1, session=uuid.uuid4().hex))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LSLAPICFG", str(file))
        yield pytest.importorskip("pylsl")


@pytest.fixture(scope="module")
def predictor():
    return untrained_predictor("band_power")


def stream_info(lsl, labels, rate=128, name="amplifier", kind="float32", **fields):
    info = lsl.StreamInfo(name, "EEG", len(labels), rate, kind, uuid.uuid4().hex)
    channels = info.desc().append_child("channels")
    for label in labels:
        channel = channels.append_child("channel")
        for key, value in {"label": label, **fields}.items():
            channel.append_child_value(key, value)
    return info


def send(outlet, samples, rate, start):
    stamps = start + np.arange(samples.shape[1]) / rate
    outlet.push_chunk(np.ascontiguousarray(samples.T), stamps.tolist())


def scored(predictor, labels, rate, eeg):
    stream = predictor.stream(labels, rate)
    return [result.probability for result in stream.push(eeg) + stream.finish()]


@pytest.mark.slow
def test_the_command_survives_a_dropout_and_a_reconnect(lsl, predictor, tmp_path):
    command = [sys.executable, "-m", "espjax", "stream", str(write_run(tmp_path, predictor))]
    process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    arriving, lines = queue.Queue(), []
    reader = threading.Thread(target=lambda: [arriving.put(line) for line in process.stdout])
    reader.start()

    def probabilities():
        return [line["probability"] for line in lines if line["status"] == "ok"]

    def read_until_silence_after(windows):
        deadline = time.monotonic() + PATIENCE
        while len(probabilities()) < windows or lines[-1]["status"] != "no signal":
            lines.append(json.loads(arriving.get(timeout=PATIENCE)))
            assert time.monotonic() < deadline

    first, second, third = noise(5, 21 * 250, 1), noise(5, 21 * 250, 2), noise(3, 21 * 128, 3)
    try:
        outlet = lsl.StreamOutlet(stream_info(lsl, ELECTRODES, 250, unit="volts"))
        assert outlet.wait_for_consumers(PATIENCE)
        (found,) = lsl.resolve_byprop("name", "espjax-alarms", timeout=PATIENCE)
        markers = lsl.StreamInlet(found)
        markers.open_stream(PATIENCE)
        send(outlet, first * 1e-6, 250, start=1000)
        send(outlet, second * 1e-6, 250, start=1000 + 21 + 30)
        read_until_silence_after(20)

        del outlet
        outlet = lsl.StreamOutlet(stream_info(lsl, CHANNELS, 128, unit="microvolts"))
        assert outlet.wait_for_consumers(PATIENCE)
        send(outlet, third, 128, start=5)
        read_until_silence_after(30)
        alarms = sum(line["alarm"] for line in lines)
        assert alarms >= 2
        assert [markers.pull_sample(PATIENCE)[0] for _ in range(alarms)] == [["alarm"]] * alarms
        assert markers.pull_sample(0.1)[0] is None
        process.send_signal(signal.SIGINT)
        assert process.wait(PATIENCE) == 130
    finally:
        process.kill()
        reader.join()
        notices = process.communicate()[1]

    expected = scored(predictor, ELECTRODES, 250, first) + scored(
        predictor, ELECTRODES, 250, second
    )
    expected += scored(predictor, CHANNELS, 128, third)
    np.testing.assert_allclose(probabilities(), expected, rtol=0, atol=1e-4)
    starts = [line["start_seconds"] for line in lines]
    ends = [line["start_seconds"] + line["duration_seconds"] for line in lines]
    np.testing.assert_allclose(starts, [0, *ends[:-1]], atol=1e-5)
    ok = [line["start_seconds"] for line in lines if line["status"] == "ok"]
    assert ok[10] - ok[0] == pytest.approx(51)
    for words in ("not a medical device", "5 channels at 250 Hz", "3 channels at 128 Hz"):
        assert words in notices
    assert "Traceback" not in notices


@pytest.mark.slow
def test_of_two_streams_one_must_be_named_and_the_other_never_takes_its_place(
    lsl, predictor, caplog
):
    own, other = (lsl.StreamOutlet(stream_info(lsl, CHANNELS, name=n)) for n in ("ann", "bo"))
    with pytest.raises(InputError, match=r"several LSL streams: 'ann'.*'bo'.*--name"):
        next(iter(Receiver(predictor)))
    results = iter(Receiver(predictor, name=own.get_info().source_id()))
    assert next(results).status == "no signal"
    assert own.have_consumers()

    del own
    unfit = lsl.StreamOutlet(stream_info(lsl, ["Cz"], name="ann"))
    assert [next(results).status for _ in range(2)] == ["no signal"] * 2
    assert not other.have_consumers()
    assert not unfit.have_consumers()


@pytest.mark.parametrize(
    ("fields", "gain"),
    [
        ({"unit": "microvolts"}, 1),
        ({"unit": "\N{MICRO SIGN}V"}, 1),
        ({"unit": "millivolts"}, 1e3),
        ({"unit": "V"}, 1e6),
        ({"unit": "-6"}, 1),
        ({"unit": "0"}, 1e6),
        ({"unit": "uV", "scaling_factor": "0.1", "kind": "int16"}, 0.1),
    ],
)
def test_units_come_from_the_stream(lsl, fields, gain):
    found = describe(stream_info(lsl, CHANNELS, **fields), CHANNELS, None, None)
    np.testing.assert_allclose(found.gains, gain)


def test_no_unit_means_microvolts_with_a_notice_and_flags_overrule(lsl, caplog):
    assert describe(stream_info(lsl, CHANNELS), CHANNELS, None, None).gains.tolist() == [1] * 3
    assert "microvolts are assumed" in caplog.text
    found = describe(stream_info(lsl, ["", "", ""], unit="counts"), CHANNELS, CHANNELS, "mV")
    assert (found.channels, found.gains.tolist()) == (CHANNELS, [1000] * 3)


@pytest.mark.parametrize(
    ("labels", "fields", "message"),
    [
        (["", "", ""], {}, "0 are named.*--channels"),
        (["Fp1", "F7", "T3"], {}, "cannot derive T7-P7: it has no P7"),
        (CHANNELS, {"unit": "counts"}, "FP1-F7 is in 'counts'.*--unit"),
        (CHANNELS, {"unit": "uV", "scaling_factor": "high"}, "scaled by 'high'"),
        (CHANNELS, {"rate": 0}, "regular rate"),
        (CHANNELS, {"kind": "string"}, "no numbers"),
    ],
)
def test_a_stream_that_cannot_be_read_is_refused(lsl, labels, fields, message):
    with pytest.raises(InputError, match=f"'amplifier': .*{message}"):
        describe(stream_info(lsl, labels, **fields), CHANNELS, None, None)


def test_lsl_is_quietened_only_where_the_user_has_no_settings(monkeypatch, tmp_path):
    given = []
    monkeypatch.setitem(
        sys.modules, "pylsl", types.SimpleNamespace(set_config_content=given.append)
    )
    monkeypatch.setattr("espjax.inference.streaming.lsl._CONFIG_FILES", [tmp_path / "lsl_api.cfg"])
    monkeypatch.setenv("LSLAPICFG", "elsewhere.cfg")
    import_lsl()
    monkeypatch.delenv("LSLAPICFG")
    assert not given
    import_lsl()
    (tmp_path / "lsl_api.cfg").touch()
    import_lsl()
    assert given == ["[log]\nlevel = -3\n"]
