"""Every request goes to a server on loopback that these tests start."""

import hashlib
import http.server
import threading
import urllib.parse

import pooch
import pytest

from espjax import cli
from espjax.sources import download

RECORDING = bytes(range(256)) * 1024
FILES = {
    "RECORDS": b"chb01/chb01_01.edf\n",
    "chb01/chb01-summary.txt": b"File Name: chb01_01.edf\n",
    "chb01/chb01_01.edf": RECORDING,
    "chb02/chb02_16+.edf": RECORDING[::-1],
}


class Mirror(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        server, span = self.server, self.headers["Range"]
        name = urllib.parse.unquote_plus(self.path[1:])  # As S3 does.
        server.asked.append((name, span))
        if name not in server.files:
            return self.send_error(404)
        start = int(span[len("bytes=") : -1]) if span and server.ranges else 0
        if start >= len(server.files[name]):
            return self.send_error(416)
        body = server.files[name][start:]
        self.send_response(206 if start else 200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[: server.breaks_after])
        return None

    def log_message(self, *_):
        pass


@pytest.fixture
def mirror(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setattr(pooch.core.time, "sleep", lambda seconds: None)
    server = http.server.HTTPServer(("127.0.0.1", 0), Mirror)
    listing = "".join(f"{hashlib.sha256(body).hexdigest()} {n}\n" for n, body in FILES.items())
    server.files = FILES | {"SHA256SUMS.txt": listing.encode()}
    server.asked, server.ranges, server.breaks_after = [], True, None
    server.url = f"http://127.0.0.1:{server.server_port}/"
    monkeypatch.setattr(download, "OPEN", dict.fromkeys(download.OPEN, server.url))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


def fetch(folder, *arguments):
    return cli.main(["download", "chbmit", str(folder), *arguments])


def held(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def test_only_the_chosen_subjects_are_fetched_and_nothing_twice(mirror, tmp_path):
    assert fetch(tmp_path, "CHB01") == 0
    assert held(tmp_path) == {n: body for n, body in mirror.files.items() if "chb02" not in n}
    mirror.asked.clear()
    assert fetch(tmp_path, f"--url={mirror.url[:-1]}") == 0
    assert [name for name, _ in mirror.asked] == ["SHA256SUMS.txt", "chb02/chb02_16+.edf"]
    assert held(tmp_path) == mirror.files


@pytest.mark.parametrize("ranges", [True, False])
def test_a_broken_download_goes_on_within_the_file(mirror, tmp_path, capsys, monkeypatch, ranges):
    monkeypatch.setattr(download, "_RETRIES", 0)
    mirror.breaks_after = 2**17
    assert fetch(tmp_path, "chb01") == 2
    assert "chb01_01.edf: the download failed" in capsys.readouterr().err
    assert "chb01/chb01_01.edf" not in held(tmp_path)
    mirror.breaks_after, mirror.ranges = None, ranges
    assert fetch(tmp_path) == 0
    assert ("chb01/chb01_01.edf", f"bytes={2**17}-") in mirror.asked
    assert held(tmp_path) == mirror.files


@pytest.mark.parametrize("part", [RECORDING, b"wrong"], ids=["whole", "wrong"])
def test_a_part_that_is_whole_or_wrong_still_ends_in_the_right_file(mirror, tmp_path, part):
    (tmp_path / "chb01").mkdir()
    (tmp_path / "chb01/.chb01_01.edf.part").write_bytes(part)
    assert fetch(tmp_path) == 0
    assert held(tmp_path) == mirror.files


def test_a_wrong_checksum_is_refused(mirror, tmp_path, capsys):
    mirror.files["chb01/chb01_01.edf"] = b"something else"
    assert fetch(tmp_path) == 2
    assert "chb01_01.edf: what arrived does not match its checksum" in capsys.readouterr().err
    assert not [name for name in held(tmp_path) if ".edf" in name]


def test_chb02_16_plus_is_downloaded_from_an_s3_mirror(mirror, tmp_path):
    assert fetch(tmp_path, "chb02") == 0
    assert held(tmp_path)["chb02/chb02_16+.edf"] == RECORDING[::-1]


def test_a_users_list_of_checksums_and_a_file_changed_twice_are_all_kept(mirror, tmp_path):
    (tmp_path / "SHA256SUMS.txt").write_bytes(b"my list")
    for edit in (b"first edit", b"second edit"):
        (tmp_path / "RECORDS").write_bytes(edit)
        assert fetch(tmp_path, "chb01") == 0
    assert {b"my list", b"first edit", b"second edit"} < set(held(tmp_path).values())


def test_a_file_that_the_user_changed_is_not_lost(mirror, tmp_path):
    (tmp_path / "RECORDS").write_bytes(b"mine")
    assert fetch(tmp_path) == 0
    assert held(tmp_path) == mirror.files | {"RECORDS.old": b"mine"}


@pytest.mark.parametrize("line", ["<html>Sign in</html>", "0" * 64 + " ../outside"])
def test_a_listing_that_is_none_is_refused(mirror, tmp_path, capsys, line):
    mirror.files["SHA256SUMS.txt"] = line.encode()
    assert fetch(tmp_path / "data") == 2
    assert "is not a checksum and a file within the dataset" in capsys.readouterr().err
    assert held(tmp_path) == {}


def test_an_unknown_subject_or_a_missing_file_is_named(mirror, tmp_path, capsys):
    assert fetch(tmp_path, "chb1") == 2
    assert "no subject chb1. It has chb01, chb02." in capsys.readouterr().err
    del mirror.files["RECORDS"]
    assert fetch(tmp_path) == 2
    assert "RECORDS: the download failed (the server answers 404" in capsys.readouterr().err


@pytest.mark.parametrize(("dataset", "site"), [("tusz", "piconepress"), ("kaggle", "kaggle.com")])
def test_closed_datasets_say_how_to_get_access(mirror, capsys, dataset, site):
    assert cli.main(["download", dataset]) == 2
    assert site in capsys.readouterr().err
    assert mirror.asked == []


def test_physionets_own_listing_parses(real_data):
    listing = (real_data / "chbmit/annotations/SHA256SUMS.txt").read_text()
    assert sum(name.endswith(".edf") for name in download._parse_listing(listing, "")) == 686
