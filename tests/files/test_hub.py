"""Finding files by a model's name, through the real client and a stand-in hub on loopback."""

import functools
import http.server
import threading

import pytest

from espjax import InputError
from espjax.files.hub import find_file

huggingface_hub = pytest.importorskip("huggingface_hub")

WEIGHTS = ["model.safetensors", "pytorch_model.bin"]


@pytest.fixture
def requests(tmp_path, monkeypatch):
    """Serves owner/model, which has only a pytorch_model.bin; yields the paths asked for."""
    asked = []

    class Hub(http.server.BaseHTTPRequestHandler):
        def do_HEAD(self):
            asked.append(self.path)
            found = self.path == "/owner/model/resolve/main/pytorch_model.bin"
            self.send_response(200 if found else 404)
            if not found:
                known = self.path.startswith("/owner/model/")
                self.send_header("X-Error-Code", "EntryNotFound" if known else "RepoNotFound")
            self.send_header("X-Repo-Commit", "a" * 40)
            self.send_header("ETag", '"1"')
            self.send_header("Content-Length", "7")
            self.end_headers()

        def do_GET(self):
            self.do_HEAD()
            self.wfile.write(b"weights")

        def log_message(self, *_):
            pass

    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Hub)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    endpoint = f"http://127.0.0.1:{server.server_port}"
    download = functools.partial(huggingface_hub.hf_hub_download, endpoint=endpoint, token=False)
    monkeypatch.setattr(huggingface_hub, "hf_hub_download", download)
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", False)
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_DISABLE_TELEMETRY", True)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    yield asked
    server.shutdown()
    server.server_close()


def test_a_name_is_fetched_once_in_the_format_that_it_has(requests):
    assert find_file("owner/model", WEIGHTS, "").read_bytes() == b"weights"
    assert requests[0].endswith("model.safetensors")
    requests.clear()
    assert find_file("owner/model", WEIGHTS, "").read_bytes() == b"weights"
    assert requests == []


def test_an_unknown_model_or_file_stops_with_the_remedy(requests):
    with pytest.raises(InputError, match=r"owner/other: there is no such folder.* Do this\.$"):
        find_file("owner/other", WEIGHTS, "Do this.")
    with pytest.raises(InputError, match=r"has no config\.json\. Do this\.$"):
        find_file("owner/model", ["config.json"], "Do this.")


def test_offline_it_stops_with_the_remedy(requests, monkeypatch):
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
    with pytest.raises(InputError, match=r"could not be fetched.* Do this\.$"):
        find_file("owner/model", WEIGHTS, "Do this.")
    assert requests == []


@pytest.mark.parametrize("source", ["/no/such/folder", "./weights", "weights", "a/b/c", ""])
def test_a_mistyped_path_is_not_sent_to_the_hub(requests, source):
    with pytest.raises(InputError, match="neither a folder nor a name"):
        find_file(source, WEIGHTS, "")
    assert requests == []


def test_a_folder_wins_over_a_name_and_safetensors_over_pickle(requests, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "owner/model").mkdir(parents=True)
    for name in WEIGHTS:
        (tmp_path / "owner/model" / name).touch()
    assert find_file("owner/model", WEIGHTS, "").name == "model.safetensors"
    assert requests == []
