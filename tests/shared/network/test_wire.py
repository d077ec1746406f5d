"""Messages and tokens: what is sent comes back the same, and anything else is refused cleanly."""

import subprocess
import sys
from pathlib import Path

import pytest
from google.protobuf.message import DecodeError
from hypothesis import given, settings
from hypothesis import strategies as st

from flea.errors import InputError
from flea.language.derivation import BadModel
from flea.models.model import Candidate, Derived, realise
from flea.network.addresses import split_address
from flea.network.channels import master_options, worker_options
from flea.network.tokens import read_token, token_from_text, token_to_text
from flea.network.wire import candidate_from_wire, candidate_to_wire, scores_from_wire, scores_to_wire
from flea.scoring.scores import CellScores, Lows
from flea.settings.configuration import resolve
from flea.v1 import federation_pb2 as pb
from flea_master.members.roster import invite
from flea_master.new_home import create_home
from tests.federation.rig import plain_settings, scores

PRESETS = [resolve(preset="paper"), resolve(), plain_settings(max_nodes=9, max_depth=4, initial_depth=3)]
numbers = st.lists(st.floats(), max_size=4).map(tuple)


def test_the_stubs_are_current():
    script = Path(__file__).parents[3] / "proto" / "generate.py"
    assert subprocess.run([sys.executable, script, "--check"], check=False).returncode == 0


def decode(message, preset):
    """A model within the limits, or None. Any exception but BadModel fails the test."""
    try:
        model = realise(candidate_from_wire(message), preset)
    except BadModel:
        return None
    assert 1 <= model.size <= preset.max_nodes
    return model


@settings(max_examples=300)
@given(
    st.sampled_from(PRESETS), st.lists(st.integers(0, 4) | st.integers(0, 2**32 - 1), max_size=40), numbers
)
def test_any_derivation_is_a_model_or_is_refused(preset, choices, weights):
    decode(pb.Candidate(equations=[pb.Derived(choices=choices, weights=weights)]), preset)


@given(
    st.recursive(st.sampled_from([[0], [1], [2]]), lambda e: st.tuples(e, e).map(lambda p: [3, *p[0], *p[1]]))
)
def test_a_whole_derivation_decodes_and_no_part_or_extension_of_it_does(choices):
    def of(some):
        return decode(pb.Candidate(equations=[pb.Derived(choices=some)]), plain_settings(max_depth=30))

    assert of(choices).text.count("G(t)") == choices.count(3) + 1
    assert of(choices[:-1]) is None
    assert of([*choices, 0]) is None


@given(st.binary(max_size=60))
def test_any_bytes_are_refused_cleanly(content):
    try:
        message = pb.Candidate.FromString(content)
    except DecodeError:
        return
    decode(message, PRESETS[2])


@given(
    st.lists(st.integers(0, 2**32 - 1), max_size=9).map(tuple),
    st.lists(st.floats(allow_nan=False), max_size=9),
)
def test_a_candidate_survives_the_wire_exactly(choices, weights):
    sent = Candidate((Derived(choices, tuple(weights), (0.1,)),), {"low": tuple(weights)})
    assert candidate_from_wire(pb.Candidate.FromString(candidate_to_wire(sent).SerializeToString())) == sent


def test_scores_survive_the_wire_exactly():
    lows = Lows(**{**dict.fromkeys(Lows.model_fields, 0), "days": 1.25})
    rich = scores(3).test.model_copy(update={"lows": lows, "covered": 0, "details": {"by_step": (0.1, 2.0)}})
    sent = CellScores(validation=scores(1).validation, test=rich)
    assert scores_from_wire(pb.Scores.FromString(scores_to_wire(sent).SerializeToString())) == sent


def test_the_master_tolerates_the_workers_pings():
    master, worker = dict(master_options()), dict(worker_options())
    assert master["grpc.http2.min_ping_interval_without_data_ms"] < worker["grpc.keepalive_time_ms"]
    for side in (master, worker):
        assert side["grpc.http2.max_pings_without_data"] == 0
        assert side["grpc.keepalive_permit_without_calls"] == 1


@pytest.fixture(scope="module")
def token(tmp_path_factory):
    home, _ = create_home(tmp_path_factory.mktemp("home"), plain_settings(), ["::1", "example.org"], 7000)
    return token_to_text(invite(home, "ada"))


def test_a_token_is_read_however_it_was_pasted_or_saved(token, tmp_path):
    wrapped = '  "' + "\r\n".join(token[at : at + 72] for at in range(0, len(token), 72)) + '"\r\n'
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        (tmp_path / "token").write_bytes(wrapped.encode(encoding))
        read = read_token(tmp_path / "token")
        assert (read.address, read.holder.name, token_to_text(read)) == ("[::1]:7000", "ada", token)


@given(st.data())
def test_a_damaged_token_is_refused_without_being_quoted(token, data):
    at = data.draw(st.integers(12, len(token) - 2))
    swapped = token[:at] + ("A" if token[at] != "A" else "Q") + token[at + 1 :]
    with pytest.raises(InputError, match="damaged or cut short") as refusal:
        token_from_text(data.draw(st.sampled_from([token[:at], token[at:], swapped[:-4], token + token])))
    assert token[20:30] not in str(refusal.value)


def test_a_newer_token_asks_for_an_upgrade(token):
    with pytest.raises(InputError, match="Upgrade"):
        token_from_text("flea2" + token[5:])


@pytest.mark.parametrize(
    "address", ["localhost", "http://a:1", "a:0", "a:70000", "::1:80", "a b:80", "unix:/x"]
)
def test_a_bad_address_is_refused(address):
    with pytest.raises(InputError, match=r"is no (address|host)"):
        split_address(address)
