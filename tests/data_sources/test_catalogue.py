import hashlib
import os
import shutil
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import opendssdirect
import pytest

from cosim.errors import InputError
from cosim.scenario import catalogue

FILES = {"Tiny/Master.dss": b"redirect parts/a.dss\r\n", "Tiny/parts/a.dss": b"! nothing\n"}
MODEL_PATH = [
    Path(item).absolute() for item in os.getenv("COSIM_MODEL_PATH", "").split(os.pathsep) if item
]


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        if self.server.hang_up:
            return
        body = self.server.files.get(self.path.removeprefix("/mirror/"))
        self.send_response(404 if body is None else 200)
        self.end_headers()
        self.wfile.write(body or b"")

    def log_message(self, *args):
        pass


@pytest.fixture(autouse=True)
def server(tmp_path, monkeypatch):
    """A mirror on loopback, and a machine with no models on it."""
    with HTTPServer(("127.0.0.1", 0), Handler) as mirror:
        mirror.files, mirror.asked, mirror.hang_up = dict(FILES), [], False
        thread = threading.Thread(target=mirror.serve_forever, args=(0.01,))
        thread.start()
        monkeypatch.setenv("COSIM_MODEL_URL", f"http://127.0.0.1:{mirror.server_port}/mirror")
        monkeypatch.setenv("COSIM_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        for name in ("COSIM_MODEL_PATH", "PROGRAMFILES", "PROGRAMFILES(X86)", "SYSTEMDRIVE"):
            monkeypatch.delenv(name, raising=False)
        yield mirror
        mirror.shutdown()
        thread.join()


@pytest.fixture
def tiny(monkeypatch):
    hashes = {name: hashlib.sha256(body).hexdigest() for name, body in FILES.items()}
    entry = catalogue.Entry("tiny", "A test", "Tiny/Master.dss", files=hashes)
    monkeypatch.setattr(catalogue, "entries", lambda: {"tiny": entry})


def test_our_feeders_are_present_and_the_others_are_not(server):
    ours = {"ieee33", "ieee33-uniform", "lv-unbalanced", "lv-160"}
    assert set(catalogue.entries()) == ours | {"ieee8500", "ieee8500-unbalanced", "european-lv"}
    for name, entry in catalogue.entries().items():
        assert entry.bundled == (name in ours)
        assert catalogue.find(name).is_file() if entry.bundled else catalogue.find(name) is None
    assert server.asked == []


def test_unknown_name_gets_the_nearest():
    assert catalogue.find("iee33") is None
    with pytest.raises(InputError, match='Did you mean "ieee33"'):
        catalogue.locate("iee33")


def test_downloads_once_and_mends_a_damaged_cache(tiny, server, tmp_path):
    master = catalogue.locate("tiny")
    assert master == tmp_path / "cache/Tiny/Master.dss" == catalogue.locate("tiny")
    assert len(server.asked) == 2
    (master.parent / "parts/a.dss").write_bytes(b"edited")
    assert catalogue.find("tiny") is None
    catalogue.locate("tiny")
    assert server.asked[2:] == ["/mirror/Tiny/parts/a.dss"]
    assert {name: (tmp_path / "cache" / name).read_bytes() for name in FILES} == FILES


@pytest.mark.parametrize(
    ("body", "hang_up", "cause"),
    [(b"other", False, "wrong SHA-256"), (None, False, "404"), (None, True, "ConnectionError")],
)
def test_failed_download_says_what_to_put_where(tiny, server, body, hang_up, cause):
    server.files["Tiny/parts/a.dss"], server.hang_up = body, hang_up
    with pytest.raises(InputError, match=rf'{cause}.*"Tiny".*Master\.dss.*COSIM_MODEL_PATH'):
        catalogue.locate("tiny")
    assert catalogue.find("tiny") is None


def test_unusable_cache_is_named(tiny, tmp_path):
    (tmp_path / "cache").write_bytes(b"a file, not a folder")
    with pytest.raises(InputError, match="COSIM_CACHE"):
        catalogue.locate("tiny")


def test_own_folders_come_before_an_installation(tiny, server, tmp_path, monkeypatch):
    installed, own = (tmp_path / top / "Tiny/Master.dss" for top in ("OpenDSS/IEEETestCases", "b"))
    for master in (installed, own):
        master.parent.mkdir(parents=True)
        master.write_bytes(b"! another revision")
    monkeypatch.setenv("PROGRAMFILES", str(tmp_path))
    assert catalogue.locate("tiny") == installed
    monkeypatch.setenv("COSIM_MODEL_PATH", f"{tmp_path / 'a'}{os.pathsep}{tmp_path / 'b'}")
    assert catalogue.locate("tiny") == own
    assert server.asked == []


@pytest.mark.parametrize(
    ("name", "loads"), [("ieee8500", 1177), ("ieee8500-unbalanced", 2354), ("european-lv", 55)]
)
def test_listed_files_match_their_hashes_and_are_enough(name, loads, tmp_path):
    entry = catalogue.entries()[name]
    source = next((folder for folder in MODEL_PATH if (folder / entry.master).is_file()), None)
    if source is None:
        pytest.skip(f"{name} is not in COSIM_MODEL_PATH")
    for file in entry.files:
        (tmp_path / "cache" / file).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source / file, tmp_path / "cache" / file)
    assert catalogue.find(name) == tmp_path / "cache" / entry.master
    opendssdirect.Basic.AllowChangeDir(False)
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Text.Command(f'redirect "{catalogue.find(name)}"')
    assert dss.Loads.Count() == loads
