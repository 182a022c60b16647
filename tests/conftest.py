import os
import signal
import tempfile
from pathlib import Path

import pytest

# Tests compile the same few programs again and again, in several processes.
os.environ.setdefault(
    "JAX_COMPILATION_CACHE_DIR", str(Path(tempfile.gettempdir()) / "espjax-test-compilations")
)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The test processes already share the cores, and results must not depend on their number.
os.environ.update(JAX_NUM_CPU_DEVICES="1", PJRT_NPROC="1")


@pytest.fixture(scope="session", autouse=True)
def _builds_in_a_temporary_folder(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TFDS_DATA_DIR", str(tmp_path_factory.mktemp("builds")))
        # Hugging Face's cache follows this variable too, and stays where it was.
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        patch.setenv("HF_HOME", os.environ.get("HF_HOME", str(cache / "huggingface")))
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session", autouse=True)
def _ctrl_c_is_not_ignored():
    """A shell starts background jobs with it ignored, and their children inherit that."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def real_data():
    """The folder of real recordings; docs/contributing.md lists what it holds."""
    folder = os.environ.get("ESPJAX_TEST_DATA")
    if not folder:
        pytest.skip("needs real EEG: set ESPJAX_TEST_DATA to its folder")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def lab(tmp_path_factory):
    from tests.fixtures.runs import write_lab  # JAX must not start before the settings above.

    return write_lab(tmp_path_factory.mktemp("lab"))
