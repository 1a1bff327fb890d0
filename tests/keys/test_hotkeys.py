import time
from datetime import timedelta
from types import SimpleNamespace

import bittensor_auth
import pytest
from bittensor_core import ss58_encode
from django.utils import timezone

from apps.chain.wallet import node_hotkey
from apps.console.services.ledger import remove_entry
from apps.keys.callers import OPERATOR
from apps.keys.services.bans import ban, lift_ban
from apps.keys.tasks import forget_expired_credentials
from tests.support.callers import CONVENTIONS, bearer, hotkey_headers, log_in, register, sign, signed
from tests.support.keypairs import ALICE, BOB, EDDIE
from tests.support.vectors import vector

ZERO_KEY = "5C4hrfjw9DjXZTzV3MwzrrAr9P1MJhSrvWGWqi1eSuyUpnhM"
ALICE_ON_POLKADOT = SimpleNamespace(ss58_address=ss58_encode(ALICE.public_key, 0), sign=ALICE.sign)
WRITE = {"raw_embedding": vector(1), "metadata": {"é": 1e-07}}


def refusal(response):
    detail = response.json()["detail"]
    return response.status_code, detail["code"] if isinstance(detail, dict) else detail


def reversed_format(hotkey, timestamp, nonce):
    return f"{nonce}/{timestamp}/{hotkey}"


@pytest.fixture
def me(client, db):
    return lambda headers=None: client.get("/me", headers=headers)


@pytest.fixture
def send(post):
    return lambda request: post("/IngestSynapse", request[0], headers=request[1])


@pytest.mark.parametrize("keypair", [ALICE, EDDIE], ids=["sr25519", "ed25519"])
@pytest.mark.parametrize("convention", CONVENTIONS)
def test_a_signed_request_works_once(send, client, settings, convention, keypair):
    settings.ENGRAM_ANONYMOUS = "read"
    request = signed(convention, keypair, "/IngestSynapse", WRITE, receiver=node_hotkey())
    cid = send(request).json()["cid"]
    assert client.get(f"/retrieve/{cid}").json()["writer"] == f"hotkey:{keypair.ss58_address}"
    assert refusal(send(request)) == (401, "NONCE_REUSED")


@pytest.mark.parametrize("convention", CONVENTIONS)
def test_two_requests_of_one_millisecond_both_pass_and_old_ones_do_not(send, time_machine, convention):
    time_machine.move_to(timezone.now(), tick=False)
    first, second, late = (signed(convention, EDDIE, "/IngestSynapse", {"raw_embedding": vector(n)}) for n in range(3))
    assert send(first).json()["cid"] != send(second).json()["cid"]
    time_machine.shift(62)
    assert refusal(send(late)) == (401, "TIMESTAMP_SKEW")


@pytest.mark.parametrize("convention", ["body", "epistula", "btauth"])
def test_a_changed_body_is_refused_instead_of_counting_as_anonymous(send, convention):
    body, headers = signed(convention, ALICE, "/IngestSynapse", {"text": "pay 1"})
    assert refusal(send((body.replace(b"pay 1", b"pay 9"), headers))) == (401, "INVALID_SIGNATURE")


@pytest.mark.parametrize("convention", ["epistula", "btauth"])
def test_a_request_signed_for_another_node_is_refused(send, settings, convention):
    assert refusal(send(signed(convention, ALICE, "/IngestSynapse", WRITE, BOB.ss58_address))) == (
        401,
        "WRONG_RECEIVER",
    )
    settings.ENGRAM_REQUIRE_RECEIVER = True
    assert refusal(send(signed(convention, ALICE, "/IngestSynapse", WRITE))) == (401, "WRONG_RECEIVER")


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"X-Hotkey": "nonsense"}, (400, "INVALID_HOTKEY_FORMAT")),
        ({"X-Hotkey": ZERO_KEY, "X-Signature": "00" * 63 + "80"}, (400, "INVALID_HOTKEY_FORMAT")),
        ({"X-Timestamp": "noon"}, (400, "INVALID_TIMESTAMP")),
        ({"X-Timestamp": "1"}, (401, "TIMESTAMP_SKEW")),
        ({"X-Nonce": "n" * 257}, (400, "NONCE_TOO_LONG")),
        ({"X-Nonce": "a:b"}, (400, "NONCE_INVALID_CHARS")),
        ({"X-Signature": "not hex"}, (401, "INVALID_SIGNATURE")),
        ({"X-Hotkey": BOB.ss58_address}, (401, "INVALID_SIGNATURE")),
        ({"Authorization": "Bearer ses_wrong"}, (401, "Invalid or expired session")),
        ({"Authorization": "Basic abc"}, (401, "Missing or invalid Authorization header")),
    ],
)
def test_header_errors(me, change, expected):
    assert refusal(me({**hotkey_headers(ALICE), **change})) == expected


def test_missing_headers_are_named(me):
    message = "Missing required authentication headers: X-Timestamp, X-Nonce, X-Signature"
    assert me({"X-Hotkey": ALICE.ss58_address}).json() == {"detail": {"code": "MISSING_HEADERS", "message": message}}
    assert refusal(me()) == (401, "MISSING_HEADERS")


def test_a_future_dated_request_cannot_be_replayed_while_it_is_valid(me, time_machine):
    time_machine.move_to(timezone.now(), tick=False)
    headers = hotkey_headers(ALICE, timestamp=int(time.time()) + 60)
    assert me(headers).status_code == 200
    time_machine.shift(120)
    forget_expired_credentials()
    assert refusal(me(headers)) == (401, "NONCE_REUSED")


@pytest.mark.parametrize(
    ("name", "builder"), [("dot", bittensor_auth.dot_separated), (f"{__name__}.reversed_format", reversed_format)]
)
def test_the_message_format_is_pluggable(me, settings, name, builder):
    settings.ENGRAM_SIGNING_FORMAT = name
    assert me(hotkey_headers(ALICE, message_builder=builder)).status_code == 200
    assert refusal(me(hotkey_headers(ALICE))) == (401, "INVALID_SIGNATURE")


def test_every_spelling_of_a_key_is_one_caller(me):
    register(ALICE_ON_POLKADOT)
    assert me(hotkey_headers(ALICE_ON_POLKADOT, nonce="n")).json() == {"hotkey": ALICE.ss58_address, "role": "user"}
    assert refusal(me(hotkey_headers(ALICE, nonce="n"))) == (401, "NONCE_REUSED")
    ban(OPERATOR, ALICE.ss58_address)
    assert refusal(me(hotkey_headers(ALICE_ON_POLKADOT))) == (403, "BANNED")


def test_guards_are_chosen_for_each_group_of_routes(post, settings, admin_key):
    register(ALICE, validator_permit=True, stake=5)
    register(BOB)
    settings.ENGRAM_GUARDS = {**settings.ENGRAM_GUARDS, "query": "registered", "ingest": "validator"}
    assert post("/list", headers=hotkey_headers(BOB)).status_code == post("/list", headers=admin_key).status_code == 200
    assert refusal(post("/list", headers=hotkey_headers(EDDIE))) == (403, "NOT_REGISTERED")
    assert refusal(post("/list")) == (401, "MISSING_HEADERS")
    assert post("/IngestSynapse", WRITE, headers=hotkey_headers(ALICE)).json()["cid"]
    assert (
        post("/v1/memories", items=[WRITE], headers=hotkey_headers(BOB)).json()["code"] == "NOT_REGISTERED_AS_VALIDATOR"
    )
    settings.ENGRAM_VALIDATOR_MIN_STAKE = 6
    assert refusal(post("/IngestSynapse", WRITE, headers=hotkey_headers(ALICE))) == (403, "NOT_REGISTERED_AS_VALIDATOR")


def test_a_self_made_hotkey_does_not_open_a_closed_node(post, settings):
    settings.ENGRAM_ANONYMOUS = "none"
    register(ALICE)
    assert post("/list", headers=hotkey_headers(ALICE)).status_code == 200
    assert refusal(post("/list", headers=hotkey_headers(BOB))) == (403, "NOT_REGISTERED")


def test_a_session_follows_the_ledger_until_it_is_closed(post, me):
    register(ALICE)
    opened = log_in(post, ALICE).json()
    assert (len(opened["session_token"]), opened["role"]) == (68, "user")
    session = {"Authorization": f"bearer {opened['session_token']}"}
    register(ALICE, validator_permit=True)
    assert me(session).json() == {"hotkey": ALICE.ss58_address, "role": "validator"}
    remove_entry(OPERATOR, hotkey=ALICE.ss58_address)
    assert refusal(me(session)) == (401, "Hotkey is no longer registered")
    assert refusal(log_in(post, ALICE)) == (401, "Not registered on subnet")
    assert post("/auth/logout", headers=session).json() == {"success": True}
    assert refusal(post("/auth/logout", headers=session)) == refusal(me(session)) == (401, "Invalid or expired session")
    assert refusal(post("/auth/logout")) == (401, "Missing Authorization header")
    assert refusal(post("/auth/logout", headers={"Authorization": "x"})) == (401, "Invalid Authorization header format")


def test_a_ban_ends_the_sessions_for_good(post, me):
    session = bearer(log_in(post, ALICE).json()["session_token"])
    ban(OPERATOR, ALICE.ss58_address)
    assert refusal(log_in(post, ALICE)) == (403, "Hotkey is banned")
    lift_ban(OPERATOR, ALICE.ss58_address)
    assert refusal(me(session)) == (401, "Invalid or expired session")


def test_challenges_and_sessions_expire(post, me, time_machine):
    session = bearer(log_in(post, ALICE).json()["session_token"])
    challenge = post("/auth/challenge", hotkey=ALICE.ss58_address).json()["challenge"]
    time_machine.move_to(timezone.now() + timedelta(seconds=61))
    late = post("/auth/session", hotkey=ALICE.ss58_address, challenge=challenge, signature=sign(ALICE, challenge))
    assert (refusal(late), me(session).status_code) == ((401, "Invalid or expired challenge"), 200)
    time_machine.shift(7200)
    assert refusal(me(session)) == (401, "Invalid or expired session")


@pytest.mark.parametrize(
    ("change", "detail"),
    [
        (lambda _: {"hotkey": BOB.ss58_address}, "Hotkey mismatch"),
        (lambda text: {"challenge": "bittensor-auth:1:" + text[-32:]}, "Challenge mismatch"),
        (lambda text: {"signature": sign(BOB, text)}, "Invalid signature"),
    ],
)
def test_a_failed_sign_in_uses_up_its_challenge(post, change, detail):
    challenge = post("/auth/challenge", hotkey=ALICE.ss58_address).json()["challenge"]
    right = {"hotkey": ALICE.ss58_address, "challenge": challenge, "signature": sign(ALICE, challenge)}
    assert post("/auth/session", {**right, **change(challenge)}).json() == {"detail": detail}
    assert refusal(post("/auth/session", right)) == (401, "Invalid or expired challenge")


def test_malformed_sign_ins(post):
    assert refusal(post("/auth/challenge", hotkey="x")) == (400, "INVALID_HOTKEY_FORMAT")
    assert refusal(post("/auth/session", hotkey="x", challenge="y", signature="z")) == (401, "Invalid challenge format")
    missing = post("/auth/session", hotkey="x", challenge="y")
    assert (missing.status_code, missing.json()["detail"][0]["loc"]) == (422, ["body", "signature"])
