"""`flea init`, `invite` and `revoke`, and the stored formats."""

import sqlite3
import stat
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial

import pytest
from typer.testing import CliRunner

from flea.errors import InputError
from flea.network.tokens import read_token, token_from_text
from flea.v1 import federation_pb2 as pb
from flea_cli.main import build_app
from flea_master.home import open_home
from flea_master.members.roster import invite
from flea_master.runs.status import read_status
from flea_worker.node.checkpoint import Checkpoint, load_checkpoint, save_checkpoint


def call(*words, **options):
    words = list(map(str, words))
    result = CliRunner().invoke(build_app(words), words, catch_exceptions=False, **options)
    assert result.exit_code == 0, result.output
    return result.stdout


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def home(tmp_path):
    call("init", tmp_path / "home", "--host", "master.example", "--port", 9000, env={"FLEA_SEED": "7"})
    return tmp_path / "home"


def test_init_can_be_repeated_but_never_changes_a_federation(home):
    before = contents(home)
    call("init", home, "--host", "master.example", "--port", 9000, "--seed", 7)
    with pytest.raises(InputError, match="differs in: port, seed"):
        call("init", home, "--host", "master.example")
    assert contents(home) == before
    keys = [path for path, content in before.items() if b"PRIVATE KEY" in content]
    assert [stat.S_IMODE(path.stat().st_mode) for path in keys] == [0o600, 0o600]


def test_an_interrupted_init_can_be_repeated(home):
    (home / "federation.json").unlink()
    call("init", home)
    assert token_from_text(call("invite", home, "ada")).address == "localhost:7470"


def test_invite_prints_a_token_and_nothing_else(home):
    (line,) = call("invite", home, "ada").splitlines()
    assert (token_from_text(line).address, token_from_text(line).holder.name) == (
        "master.example:9000",
        "ada",
    )


def test_a_token_file_is_private_and_written_once(home, tmp_path):
    path = tmp_path / "tokens" / "ada"
    assert call("invite", home, "ada", "--token-file", path) == ""
    first = read_token(path).holder
    call("invite", home, "ada", "--token-file", path)
    call("revoke", home, "ada")
    call("invite", home, "ada", "--token-file", path)  # a start-up script must not undo a revocation
    assert read_token(path).holder == first
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert "revoked" in call("status", home)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        *(
            (("invite", name), "cannot name a patient")
            for name in ("../x", "a\nb", "global", "=1+1", "x" * 65)
        ),
        (("invite", "ADA"), "letter case"),
        (("invite", "bo", "--valid-hours", "nan"), "--valid-hours"),
        (("revoke", "adda"), "Did you mean 'ada'"),
        (("submit", "--name", "../x"), "cannot name a run"),
        (("submit", "--name", "FIRST"), "already has a run"),
        (("submit", "--from", "frist"), "Did you mean 'first'"),
        (("submit", "--nodes", "ada,bo"), "no node called 'bo'"),
        (("submit", "--nodes", ","), "names no node"),
        (("submit", "--fresh"), "goes with --from"),
        (("submit", "--horizon", 7), "horizon cannot be"),
        (("wait", "run-9"), "no run called"),
        (("cancel", "first", "run-9"), "no run called"),
        (("master", "--quorum", 2), "quorum cannot be"),
        (("master", "--listen", "nowhere"), "HOST:PORT"),
        (("init", "--host", "https://x"), "is no host"),
        (("init", "--preset", "papr"), "Did you mean 'paper'"),
    ],
)
def test_bad_input(home, words, message):
    call("invite", home, "ada")
    with pytest.raises(InputError, match=message):
        call(words[0], home, *words[1:])


def test_a_folder_that_is_no_home(tmp_path):
    for words in (["status"], ["master"], ["invite", "ada"], ["revoke", "ada"]):
        with pytest.raises(InputError, match="flea init"):
            call(words[0], tmp_path, *words[1:])
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["federation.json", "federation.sqlite", "tls/authority.key"])
def test_a_damaged_home(home, name):
    (home / name).write_text("not what it was\n" * 100)
    with pytest.raises(InputError, match="damaged"):
        call("invite", home, "ada")


@pytest.mark.parametrize("fate", ["missing", "empty"])
@pytest.mark.parametrize("words", [["status"], ["invite", "bo"], ["submit"], ["runs"], ["master"]])
def test_a_lost_store_is_damage_and_no_new_federation(home, fate, words):
    (store := home / "federation.sqlite").unlink()
    if fate == "empty":
        store.touch()
    with pytest.raises(InputError, match=r"missing or empty.*Restore"):
        call(words[0], home, *words[1:])
    assert not store.exists() or not store.stat().st_size


def test_many_can_be_the_first_to_open_a_released_home(home):
    for _ in range(10):
        for name in ("federation.sqlite", ".store-made"):  # as `flea init` 0.1.0 left it
            (home / name).unlink()
        with ThreadPoolExecutor(8) as pool:
            list(pool.map(partial(invite, open_home(home)), "abcdefgh"))
        assert len(read_status(open_home(home), 0).nodes) == 8


def test_newer_formats_ask_for_an_upgrade(home):
    with closing(sqlite3.connect(home / "federation.sqlite")) as store:
        store.execute("PRAGMA user_version = 3")
    with pytest.raises(InputError, match=r"sqlite has format version 3.*Upgrade"):
        call("status", home)
    path = home / "federation.json"
    path.write_text(path.read_text().replace('"version": 1', '"version": 2'))
    with pytest.raises(InputError, match=r"json has format version 2.*Upgrade"):
        call("status", home)


def test_no_damage_to_a_checkpoint_goes_unnoticed(tmp_path):
    saved = Checkpoint(pb.Report(round=3, score=0.5), b"population")
    save_checkpoint(tmp_path, saved)
    assert load_checkpoint(tmp_path) == saved
    whole = (path := tmp_path / "checkpoint.bin").read_bytes()
    for at in range(len(whole)):
        for spoilt in (whole[:at], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]):
            path.write_bytes(spoilt)
            with pytest.raises(InputError, match=r"damaged|newer"):
                load_checkpoint(tmp_path)
