"""What each caller gets from each route. `access_scene.py` says who the callers are and what the node holds.

An outcome is a status, REFUSED or SIGN_IN. `protocol`, `resource`, `page` and `console` take the usual outcome,
and then the exceptions, by caller or by group. A caller wins over a group, and a later group over an earlier one.
"""

from collections.abc import Callable
from dataclasses import dataclass

from django.core.files.uploadedfile import SimpleUploadedFile

from apps.attestation import build_attestation_payload
from tests.site.access_scene import CALLERS, FACT, NO_RECEIVER, PUBLIC_VECTOR, SECRET, SECRET_VECTOR, SHARE, TEAM, Scene
from tests.support.keypairs import ALICE, BOB, CAROL
from tests.support.reference import vector_hash

# A refusal inside a 200 or a redirect: an `error` in the reply, a tool's error, or a message on the page.
REFUSED = "refused"
# A redirect to the admin's login, or to sign in for OAuth.
SIGN_IN = "sign in"

GROUPS = {
    "readers": ["reader", "writer", "owner", "admin"],
    "writers": ["writer", "owner", "admin"],
    "managers": ["owner", "admin"],
}


@dataclass(frozen=True)
class Row:
    # A method and a path. FORM posts a multipart form, and URLENCODED a plain one.
    # Braces are filled in from the scene, here and in the body's strings.
    request: str
    outcomes: dict[str, int | str]
    # Or a function of the scene that returns it.
    body: dict | Callable | None = None
    # A method of the scene that adds what this row needs.
    given: Callable | None = None
    # Text that every success must hold.
    shows: str = ""
    # Tells rows with the same request apart.
    note: str = ""

    def __str__(self):
        return f"{self.request} {self.note}".strip()


def outcomes(usual, exceptions, *, like):
    """Return every caller's outcome. `like` says whom a caller is treated as, unless it is among the exceptions."""
    assert exceptions.keys() <= CALLERS.keys() | GROUPS.keys()
    found = dict.fromkeys(CALLERS, usual)
    for name, outcome in exceptions.items():
        found.update(dict.fromkeys(GROUPS.get(name, []), outcome))
    named = {name: outcome for name, outcome in exceptions.items() if name in CALLERS}
    found.update(named)
    found.update({name: found[other] for name, other in like.items() if name not in named})
    return found


def protocol(usual, **exceptions):
    """The protocol's routes ignore cookies."""
    return outcomes(
        usual, {"revoked": 401, "banned": 403, **exceptions}, like={"staff": "anonymous", "inactive": "anonymous"}
    )


def resource(usual, **exceptions):
    """The routes under /v1 take cookies too."""
    return outcomes(
        usual, {"revoked": 401, "banned": 403, **exceptions}, like={"staff": "stranger", "inactive": "anonymous"}
    )


def page(usual, **exceptions):
    return outcomes(
        usual, {"banned": 403, **exceptions}, like={"revoked": "stranger", "staff": "stranger", "inactive": "anonymous"}
    )


def console(*, staff, admin):
    return outcomes(SIGN_IN, {"staff": staff, "admin": admin}, like={})


def everyone(outcome):
    return dict.fromkeys(CALLERS, outcome)


def tool(name, arguments, usual, *, shows="", note="", **exceptions):
    """Return the row for an MCP tool. /mcp takes only a bearer token, which the banned hotkey does not send."""
    call = {"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": name, "arguments": arguments}}
    expected = protocol(usual, anonymous=401, banned=401, **exceptions)
    return Row("POST /mcp", expected, call, shows=shows, note=f"{name} {note}")


def action(model, name, selected, *, staff, admin=302, given=None, note=""):
    """Return the row for an action on one of the admin's lists."""
    form = {"action": name, "_selected_action": selected, "post": "yes"}
    return Row(f"FORM /admin/{model}/", console(staff=staff, admin=admin), form, given, note=f"{name} {note}")


def new_file(scene):
    return {"file": SimpleUploadedFile("new.txt", b"new")}


NEW = {"text": "new"}
HYBRID = {"query_text": SECRET, "mode": "hybrid"}
# The scene's fact has the scope `team`, which takes a key or an admin.
KEYLESS = {"anonymous": 404, "owner": 404, "staff": 404}
# These take up to a second to make, so only two callers ask.
OPENAPI = {"anonymous": 200, "revoked": 200}
CIDS = {"cids": ["{cid}"]}

PROTOCOL = [
    # Memories
    Row("POST /IngestSynapse", protocol(REFUSED, anonymous=401, writers=200), {**NEW, **TEAM}, note="team"),
    Row("POST /IngestSynapse", protocol(200, anonymous=401), NEW),
    Row("POST /QuerySynapse", protocol(REFUSED, readers=200), {**HYBRID, **TEAM}, shows=SECRET, note="team"),
    Row("POST /QuerySynapse", protocol(200), HYBRID),
    Row("POST /QuerySynapse", protocol(REFUSED, readers=200), {"query_vector": SECRET_VECTOR, **TEAM}, shows=SECRET,
        note="team, by vector"),
    Row("POST /QuerySynapse", protocol(200), {"query_vector": SECRET_VECTOR}, note="by vector"),
    Row("POST /ChallengeSynapse", protocol(403, readers=200), lambda scene: {**scene.challenge(), **TEAM}, note="team"),
    Row("POST /ChallengeSynapse", protocol(404), Scene.challenge),
    Row("GET /retrieve/{cid}?namespace=team", protocol(403, readers=200), shows=SECRET),
    Row("GET /retrieve/{cid}", protocol(404)),
    Row("DELETE /retrieve/{cid}?namespace=team", protocol(403, managers=200)),
    Row("DELETE /retrieve/{cid}", protocol(404)),
    Row("POST /list", protocol(403, readers=200), TEAM, shows=SECRET, note="team"),
    Row("POST /list", protocol(200), {}),
    Row("POST /RepairSynapse", protocol(404), {"cid": "{cid}", **TEAM}, note="private"),
    Row("POST /RepairSynapse", protocol(200), {"cid": "{public_cid}"}, given=Scene.add_public_memory),
    Row("POST /prove-memory", protocol(404), {"cid": "{cid}", "embedding_hash": vector_hash(SECRET_VECTOR)},
        note="private"),
    Row("POST /prove-memory", protocol(200), {"cid": "{public_cid}", "embedding_hash": vector_hash(PUBLIC_VECTOR)},
        given=Scene.add_public_memory),
    Row("GET /commitment", protocol(200)),
    # The node
    Row("GET /health", protocol(200)),
    Row("GET /healthz", protocol(200)),
    Row("GET /ready", protocol(200)),
    Row("GET /stats", protocol(200)),
    Row("GET /metagraph", protocol(200)),
    Row("GET /.well-known/stigmem", protocol(200)),
    Row("GET /metrics", protocol(403, anonymous=401, admin=200)),
    Row("GET /wallet-stats", protocol(403, anonymous=401, admin=200)),
    Row(f"GET /wallet-stats/{BOB.ss58_address}", protocol(403, anonymous=401, admin=200)),
    Row(f"GET /wallet-stats/{ALICE.ss58_address}", protocol(403, anonymous=401, managers=200)),
    Row("GET /docs", everyone(200)),
    Row("GET /openapi.json", OPENAPI),
    # Namespaces
    Row("POST /KeyShareSynapse", protocol(403, anonymous=401, owner=200), {**TEAM, **SHARE}),
    Row("POST /KeyShareRetrieve", protocol(403, anonymous=401, owner=200), TEAM, shows='"share_hex":"00"'),
    Row("POST /namespace", protocol(403, anonymous=401, admin=200), {"action": "list"}, note="list"),
    Row("POST /namespace", protocol(200, anonymous=401), {"action": "create", "namespace": "new", "key": "k"},
        note="create"),
    Row("POST /namespace", protocol(403, managers=200), {"action": "rotate", "new_key": "k", **TEAM}, note="rotate"),
    Row("POST /namespace", protocol(403, managers=200), {"action": "delete", **TEAM}, note="delete"),
    Row("POST /AttestNamespace", protocol(403, managers=200), lambda scene: build_attestation_payload(CAROL, "team")),
    Row("GET /attestation/team", protocol(200)),
    Row("GET /attestation/team/history", protocol(200)),
    Row("DELETE /attestation/team", protocol(403, managers=200)),
    # Sessions
    Row("GET /me", protocol(200, anonymous=401)),
    Row("POST /auth/challenge", everyone(200), {"hotkey": ALICE.ss58_address}),
    Row("POST /auth/session", everyone(200), Scene.signed_login),
    Row("POST /auth/session", everyone(401), {"hotkey": "", "challenge": "", "signature": ""}, note="unsigned"),
    Row("POST /auth/logout", protocol(401, banned=401, owner=200)),
    # Submissions
    Row("POST /commit", protocol(401, owner=200), {"data": "x"}),
    Row("GET /submit", protocol(200)),
    Row("POST /submit", protocol(202), Scene.signed_submission),
    Row("POST /submit", protocol(403), lambda scene: {**scene.signed_submission(), "hotkey": CAROL.ss58_address},
        note="unregistered"),
    Row("GET /submissions/{submission}", protocol(200)),
    Row("GET /submissions/{unknown}", protocol(404)),
    Row("GET /checkpoints/{checkpoint}", protocol(200), shows="engram-checkpoint"),
    Row("GET /checkpoints/{unknown}", protocol(404)),
]  # fmt: skip

RESOURCES = [
    # Changes
    Row("GET /v1/changes?namespace=team", resource(403, readers=200), shows=SECRET),
    Row("GET /v1/changes", resource(200)),
    Row("POST /v1/changes/revert", resource(403, managers=200), {"ids": ["{change}"], **TEAM}, note="team"),
    Row("POST /v1/changes/revert", resource(403, writers=200), {"since": "2020-01-01", **TEAM}, note="own"),
    Row("POST /v1/changes/revert", resource(404, anonymous=401), {"ids": ["{change}"]}),
    Row("GET /v1/proposals?namespace=team", resource(403, writers=200), given=Scene.add_proposal, shows=SECRET),
    Row("POST /v1/proposals/{proposal}/approve", resource(404, readers=403, managers=200), given=Scene.add_proposal),
    Row("POST /v1/proposals/{proposal}/reject", resource(404, readers=403, writers=200), given=Scene.add_proposal),
    # Memories
    Row("POST /v1/search", resource(403, readers=200), {"query": SECRET, "namespaces": [None, "team"], "context": 2},
        shows=SECRET, note="team"),
    Row("POST /v1/search", resource(200), {"query": SECRET, "context": 2}),
    Row("POST /v1/briefing", resource(403, readers=200), {"namespaces": ["team"]}, shows=SECRET, note="team"),
    Row("POST /v1/briefing", resource(200), {"max_tokens": 2000}),
    Row("POST /v1/memories", resource(403, anonymous=401, writers=200), {"items": [NEW], **TEAM}),
    Row("POST /v1/memories/delete", resource(403, writers=200), {**CIDS, **TEAM}, note="team"),
    Row("POST /v1/memories/delete", resource(200, anonymous=401), CIDS),
    Row("POST /v1/memories/delete", resource(403, managers=200), {**CIDS, **TEAM, "erase": True}, note="erase"),
    Row("POST /v1/memories/get", resource(403, readers=200), {**CIDS, **TEAM}, shows=SECRET, note="team"),
    Row("POST /v1/memories/get", resource(200), CIDS),
    Row("GET /v1/memories/history?namespace=team&key={cid}", resource(403, readers=200), shows=SECRET),
    Row("GET /v1/memories/history?key={cid}", resource(200)),
    Row("POST /v1/memories/values", resource(403, readers=200), {"name": "page", **TEAM}),
    # Keys, bans and the audit log
    # Whoever has made a key may list its own.
    Row("GET /v1/auth/keys", resource(403, anonymous=401, writers=200)),
    Row("POST /v1/auth/keys", resource(403, anonymous=401, readers=201), {"namespaces": ["team"], "right": "read"},
        note="to read"),
    Row("POST /v1/auth/keys", resource(403, anonymous=401, managers=201), {"namespaces": ["team"], "right": "manage"},
        note="to manage"),
    Row("POST /v1/auth/keys", resource(403, anonymous=401, admin=201), {"namespaces": ["other-1"], "right": "read"},
        note="reserved"),
    Row("GET /v1/auth/keys/{child_key}", resource(403, anonymous=401, managers=200)),
    Row("PATCH /v1/auth/keys/{child_key}", resource(403, anonymous=401, managers=200), {"right": "write"}),
    Row("DELETE /v1/auth/keys/{child_key}", resource(403, anonymous=401, managers=204)),
    Row("POST /v1/auth/keys/{child_key}/rotate", resource(403, anonymous=401, managers=200)),
    Row("POST /v1/auth/keys", resource(403, anonymous=401, admin=201), {"admin": True}, note="admin"),
    Row("POST /v1/auth/keys", resource(403, anonymous=401, admin=201), {"description": "plain"}),
    Row("GET /v1/auth/keys/{key}", resource(403, anonymous=401, admin=200)),
    Row("PATCH /v1/auth/keys/{key}", resource(403, anonymous=401, admin=200), {"can_pin": True}),
    Row("DELETE /v1/auth/keys/{key}", resource(403, anonymous=401, admin=204)),
    Row("POST /v1/auth/keys/{key}/rotate", resource(403, anonymous=401, admin=200)),
    Row("POST /v1/auth/public-key", resource(200, anonymous=401, owner=403, staff=403),
        {"public_key": CAROL.ss58_address}),
    Row("GET /v1/auth/attestation-audit", resource(403, anonymous=401, admin=200)),
    Row("GET /v1/audit", resource(403, anonymous=401, admin=200)),
    Row("GET /v1/bans", resource(403, anonymous=401, admin=200)),
    Row("POST /v1/bans", resource(403, anonymous=401, admin=201), {"hotkey": CAROL.ss58_address}),
    Row(f"DELETE /v1/bans/{BOB.ss58_address}", resource(403, anonymous=401, admin=204)),
    # Namespaces
    Row("GET /v1/namespaces", resource(200)),
    Row("POST /v1/namespaces", resource(201, anonymous=401), {"name": "new", "namespace_key": "k"}),
    Row("POST /v1/namespaces", resource(201, anonymous=401), {"name": "team-2"}, note="private"),
    Row("POST /v1/namespaces", resource(403, anonymous=401, admin=201), {"name": "other-1"}, note="reserved"),
    Row("PATCH /v1/namespaces/team", resource(404, readers=403, managers=200), {"trash_days": 3}, note="settings"),
    Row("GET /v1/namespaces/team", resource(404, readers=200)),
    Row("PATCH /v1/namespaces/team", resource(404, readers=403, managers=200), {"visibility": "published"}),
    Row("DELETE /v1/namespaces/team", resource(404, readers=403, managers=200)),
    Row("GET /v1/namespaces/team/export", resource(404, readers=200), shows=SECRET),
    Row("GET /v1/namespaces/team/usage", resource(404, readers=200), shows="memory_bytes"),
    Row("GET /v1/namespaces/team/grants", resource(404, readers=403, managers=200)),
    Row("POST /v1/namespaces/team/grants", resource(404, readers=403, managers=201),
        {"principal": CAROL.ss58_address, "right": "read"}),
    Row("DELETE /v1/namespaces/team/grants/{grant}", resource(404, readers=403, managers=204)),
    Row("GET /v1/namespaces/team/webhooks", resource(404, readers=403, managers=200)),
    Row("POST /v1/namespaces/team/webhooks", resource(404, readers=403, managers=201), {"url": NO_RECEIVER}),
    Row("DELETE /v1/namespaces/team/webhooks/{webhook}", resource(404, readers=403, managers=204),
        given=Scene.add_webhook),
    # The log
    Row("GET /v1/log", resource(200)),
    Row("GET /v1/log/consistency?old=0", resource(200)),
    Row("GET /v1/receipts/{cid}?namespace=team", resource(403, readers=200)),
    Row("GET /v1/receipts/{cid}", resource(404)),
    Row("GET /v1/receipts/{fact}", resource(200, **KEYLESS)),
    # Facts
    Row("GET /v1/facts", resource(200)),
    Row("POST /v1/facts", resource(201, anonymous=401), FACT),
    Row("GET /v1/facts/{fact}", resource(200, **KEYLESS)),
    Row("DELETE /v1/facts/{fact}", resource(403, anonymous=401, owner=404, staff=404, admin=204)),
    # Files
    Row("GET /v1/uploads?namespace=team", resource(403, readers=200), shows="notes.pdf"),
    Row("GET /v1/uploads", resource(200)),
    Row("FORM /v1/uploads", resource(403, anonymous=401, writers=202), lambda scene: {**new_file(scene), **TEAM}),
    Row("GET /v1/uploads/{upload}", resource(404, readers=200), shows="notes.pdf"),
    Row("DELETE /v1/uploads/{upload}", resource(404, readers=403, managers=204)),
    Row("GET /v1/uploads/{upload}/file", resource(404, readers=200), shows=SECRET),
    Row("POST /v1/uploads/{upload}/reread", resource(404, readers=403, managers=202)),
    Row("POST /v1/uploads/{upload}/pin", resource(404, readers=403)),
    Row("POST /v1/uploads/{published_upload}/pin", resource(403, admin=202), given=Scene.add_published_file),
    Row("GET /v1/pin-price?bytes=1", resource(403, admin=200)),
    # The node
    Row("GET /v1/miners", resource(200)),
    Row(f"GET /v1/miners/{ALICE.ss58_address}", resource(200)),
    Row("GET /v1/docs", everyone(200)),
    Row("GET /v1/openapi.json", OPENAPI),
]  # fmt: skip

TOOLS = [
    Row("POST /mcp", protocol(200, anonymous=401, banned=401), {"jsonrpc": "2.0", "id": 1, "method": "ping"},
        note="ping"),
    tool("remember", {**NEW, **TEAM}, REFUSED, writers=200, note="team"),
    tool("remember", {"messages": [{"speaker": "a", **NEW}], **TEAM}, REFUSED, writers=200, note="messages"),
    tool("remember", NEW, 200),
    tool("recall", {"query": SECRET, **TEAM}, REFUSED, readers=200, shows=SECRET, note="team"),
    tool("recall", {"query": SECRET, "mode": "keyword", **TEAM}, REFUSED, readers=200, shows=SECRET, note="keywords"),
    tool("recall", {"query": SECRET}, 200),
    tool("briefing", TEAM, REFUSED, readers=200, shows=SECRET, note="team"),
    tool("briefing", {}, 200),
    tool("browse", TEAM, REFUSED, readers=200, shows=SECRET, note="team"),
    tool("browse", {}, 200),
    tool("changes", TEAM, REFUSED, readers=200, note="team"),
    tool("undo", {"ids": ["{change}"], **TEAM}, REFUSED, admin=200, note="team"),
    tool("history", {"key": "{cid}", **TEAM}, REFUSED, readers=200, shows=SECRET, note="team"),
    tool("history", {"key": "{cid}"}, 200),
    tool("verify", {"cid": "{cid}", **TEAM}, REFUSED, readers=200, shows='"verified":true', note="team"),
    tool("verify", {"cid": "{cid}"}, REFUSED),
    tool("forget", {"cid": "{cid}", **TEAM}, REFUSED, managers=200, shows='"deleted":true', note="team"),
    tool("forget", {"key": "{cid}", **TEAM}, REFUSED, writers=200, note="by key"),
    tool("forget", {"cid": "{cid}"}, REFUSED),
]  # fmt: skip

NO_ACCOUNT = dict.fromkeys(["anonymous", "owner", "banned"], SIGN_IN)
PAGES = [
    # Memories
    Row(f"GET /?namespace=team&q={SECRET}", page(403, readers=200), shows="attic"),
    Row("GET /n/team/", page(403, readers=200), shows="notes.pdf"),
    Row("FORM /n/team/notes", page(403, writers=302), NEW),
    Row("GET /n/team/conversation?thread=unknown", page(403, readers=404)),
    Row("GET /n/team/conversation?thread=upload:{upload}", page(403, readers=200), shows="notes.pdf"),
    Row("GET /n/team/delete-selected?item=file:{upload}", page(403, writers=200), shows="notes.pdf"),
    Row("FORM /n/team/delete-selected", page(403, writers=REFUSED, managers=302),
        {"item": "file:{upload}", "until": "2030-01-01"}),
    Row("GET /?q=instrument", page(200)),
    Row("GET /?file={upload}&q=instrument", page(404, readers=200)),
    Row("FORM /add", page(REFUSED, writers=302), {**NEW, **TEAM}),
    Row("GET /cid/{cid}?namespace=team&verify=1", page(403, readers=200), shows=SECRET),
    Row("GET /cid/{cid}", page(404)),
    Row("GET /cid/{cid}/receipt?namespace=team", page(403, readers=200)),
    Row("GET /cid/{cid}/receipt", page(404)),
    Row("FORM /cid/{cid}/delete?namespace=team", page(403, managers=302)),
    Row("FORM /cid/{cid}/delete", page(404)),
    Row("FORM /cid/{cid}/correct?namespace=team", page(403, writers=302), {**NEW, "if_version": 1}),
    Row("FORM /cid/{cid}/bring-back?namespace=team", page(403, writers=302), {"if_version": 2},
        given=Scene.correct_the_memory),
    # Files
    Row("GET /library?namespace=team", page(403, readers=200), shows="notes.pdf"),
    Row("GET /library", page(200)),
    Row("GET /n/team/files/{upload}", page(404, readers=200), shows="notes.pdf"),
    Row("GET /n/team/files/{upload}?find=instrument", page(404, readers=200), shows="notes.pdf"),
    Row("GET /n/team/files/check?name=new.txt&if_taken=ask", page(403, readers=200)),
    Row("GET /n/team/files/rows?watch={upload}", page(403, readers=200)),
    Row("FORM /n/team/files/add", page(REFUSED, writers=302), new_file),
    Row("GET /uploads/{upload}/pages/1", page(404, readers=200), shows="JFIF"),
    Row("FORM /uploads/{upload}/reread", page(404, readers=403, managers=302)),
    Row("FORM /uploads/{upload}/replace", page(404, readers=403, managers=302), new_file),
    Row("FORM /uploads/{upload}/delete", page(404, readers=403, managers=302)),
    Row("FORM /uploads/{upload}/retry", page(404, readers=403, managers=409)),
    Row("FORM /uploads/{failed_upload}/retry", page(404, readers=403, managers=302)),
    Row("FORM /uploads/{upload}/pin", page(404, readers=403), {"max_winston": 1}),
    Row("GET /uploads/{published_upload}/pin", page(403, admin=200), given=Scene.add_published_file),
    Row("FORM /uploads/{published_upload}/pin", page(403, admin=302), {"max_winston": 1},
        given=Scene.add_published_file),
    # OAuth. Only an account can consent, and a connector's own routes take no notice of who else is calling.
    Row("GET /.well-known/oauth-authorization-server", everyone(200)),
    Row("GET /.well-known/oauth-protected-resource/mcp", everyone(200)),
    Row("POST /oauth/register", everyone(201), {"redirect_uris": ["http://127.0.0.1/callback"]}),
    Row("GET /oauth/authorize?{consent_query}", page(200, **NO_ACCOUNT), given=Scene.add_connector),
    Row("FORM /oauth/authorize?{consent_query}", page(404, readers=403, writers=303, **NO_ACCOUNT),
        {"answer": "allow", "namespace": "team", "right": "write"}, given=Scene.add_connector),
    Row("URLENCODED /oauth/token", everyone(200), Scene.refresh_form, given=Scene.add_connection),
    Row("URLENCODED /oauth/revoke", everyone(200), Scene.revocation_form, given=Scene.add_connection),
    # Activity
    Row("GET /n/team/activity", page(403, readers=200), shows=SECRET),
    Row("GET /public/activity", page(200)),
    Row("GET /n/team/activity/undo?change={change}", page(403, managers=200)),
    Row("FORM /n/team/activity/undo", page(403, managers=302), {"changes": "{deletion}"},
        given=Scene.trash_the_memory),
    Row("GET /n/team/activity/proposals", page(403, writers=200), given=Scene.add_proposal),
    Row("FORM /n/team/activity/proposals", page(403, managers=302), {"approve": "{proposal}"},
        given=Scene.add_proposal),
    Row("GET /n/team/activity/trash", page(403, readers=200), given=Scene.trash_the_memory),
    Row("FORM /n/team/activity/trash/restore", page(403, managers=302), {"change": "{deletion}"},
        given=Scene.trash_the_memory),
    Row("FORM /n/team/activity/trash/erase", page(403, managers=302), {"memory": "{trashed}"},
        given=Scene.trash_the_memory),
    # Members, agents and settings. The owner has a wallet, and no account.
    Row("GET /n/team/members", page(404, anonymous=401, readers=200)),
    Row("FORM /n/team/members", page(404, readers=403, managers=302), {"who": "stranger", "right": "read"}),
    Row("FORM /n/team/members/{grant}", page(404, readers=403, managers=302), {"right": "read"}),
    Row("FORM /n/team/members/{grant}/remove", page(404, readers=403, managers=302)),
    Row("FORM /n/team/leave", page(404, anonymous=401, readers=302, owner=400, admin=404)),
    Row("GET /n/team/invite", page(404, anonymous=401, readers=403, admin=200)),
    Row("FORM /n/team/invite", page(404, anonymous=401, readers=403, admin=200), {"right": "read"}, shows="token="),
    Row("FORM /n/team/invitations/{invitation}/withdraw", page(404, readers=403, managers=302),
        given=Scene.add_invitation),
    Row("GET /invitation?token={token}", page(200, owner=302), given=Scene.add_invitation),
    Row("FORM /invitation?token=wrong", page(404)),
    Row("GET /n/team/connect", page(404, anonymous=401, readers=200)),
    Row("FORM /n/team/connect", page(404, anonymous=401, readers=200, reader=400), {"name": "a", "right": "write"},
        shows="egk_"),
    Row("GET /n/team/agents/{agent}/last-seen", page(404, anonymous=401, writers=200), given=Scene.add_agent),
    Row("FORM /n/team/agents/{agent}/review", page(404, anonymous=401, reader=403, writers=302), given=Scene.add_agent),
    Row("FORM /n/team/agents/{agent}/end-review", page(404, anonymous=401, reader=403, writers=302),
        given=Scene.add_reviewed_agent),
    Row("FORM /n/team/agents/{agent}/cut-off", page(404, anonymous=401, reader=403, writers=302),
        given=Scene.add_agent),
    Row("GET /namespaces", page(200, anonymous=302)),
    Row("FORM /namespaces", page(302, anonymous=401), {"name": "new"}),
    Row("GET /n/team/settings?usage", page(404, readers=200)),
    Row("FORM /n/team/settings", page(404, readers=403, managers=302),
        {"trash_days": 9, "secrets": "keep", "language": "english", "search_model": "default"}),
    Row("GET /n/team/settings/export", page(404, readers=200), shows=SECRET),
    Row("GET /n/team/publish", page(404, readers=403, managers=200)),
    Row("FORM /n/team/publish", page(404, readers=403, managers=302)),
    Row("FORM /n/team/make-private", page(404, readers=403, managers=302)),
    Row("GET /n/team/settings/delete", page(404, readers=403, managers=200)),
    Row("FORM /n/team/settings/delete", page(404, readers=403, managers=302), {"name": "team", "id": "{namespace}"}),
    # The rest
    Row("GET /network", page(200)),
    Row("GET /sign-in", everyone(200)),
    Row("FORM /sign-in/wallet", everyone(302), Scene.signed_login),
    Row("FORM /sign-in/wallet", everyone(REFUSED), note="unsigned"),
    Row("FORM /sign-out", everyone(302)),
    # The account. The owner is a wallet, which has no name or password.
    Row("GET /account", page(200, anonymous=302)),
    Row("FORM /account/name", page(302, anonymous=401, owner=400), {"name": "New"}),
    Row("FORM /account/time-zone", page(302, anonymous=401), {"time_zone": "Asia/Tokyo"}),
    Row("FORM /account/password", page(400, anonymous=401, owner=403, writer=302),
        {"old_password": "old", "new_password1": "a long new one", "new_password2": "a long new one"},
        given=Scene.give_the_writer_a_password),
    Row("FORM /account/sign-out-elsewhere", page(302, anonymous=401)),
    Row("FORM /account/keys/{child_key}/revoke", page(403, anonymous=401, managers=302)),
]  # fmt: skip

NEW_KEY = {"description": "new", "allowed_scopes": ["public"]}
CONSOLE = [
    # Pages
    Row("GET /admin/", console(staff=200, admin=200)),
    Row("GET /admin/memory/memory/", console(staff=200, admin=200), shows=SECRET),
    Row(f"GET /admin/memory/memory/?space=team&q={SECRET}", console(staff=200, admin=200), shows="attic"),
    Row("GET /admin/memory/memory/{memory}/change/", console(staff=200, admin=200), shows=SECRET),
    Row("GET /admin/keys/namespace/{namespace}/change/", console(staff=403, admin=200)),
    Row("GET /admin/keys/auditevent/", console(staff=403, admin=200)),
    Row("GET /admin/principals/?term=a", console(staff=403, admin=200)),
    Row("GET /admin/receipts/log/check/", console(staff=403, admin=200)),
    Row("FORM /admin/receipts/log/check/", console(staff=403, admin=302)),
    Row("GET /admin/memory/upload/", everyone(302)),
    Row("GET /admin/memory/fact/", everyone(302)),
    Row("FORM /admin/connect/", console(staff=403, admin=200), {"name": "agent"}),
    Row("GET /admin/connect/{key}/", console(staff=403, admin=200)),
    # Keys. Nobody hands out more than they have.
    Row("FORM /admin/keys/apikey/add/", console(staff=200, admin=200), NEW_KEY, shows="egk_"),
    Row("FORM /admin/keys/apikey/add/", console(staff=REFUSED, admin=200), {**NEW_KEY, "is_admin": "on"}, shows="egk_",
        note="admin"),
    action("keys/apikey", "rotate", "{modest_key}", staff=200, admin=200),
    action("keys/apikey", "rotate", "{key}", staff=REFUSED, admin=200, note="every scope"),
    action("keys/apikey", "rotate", "{admin_key}", staff=REFUSED, admin=200, note="admin"),
    action("keys/apikey", "rotate", "{child_key}", staff=REFUSED, admin=200, note="confined"),
    Row("FORM /admin/keys/apikey/add/", console(staff=REFUSED, admin=200), {"namespaces": "team", "right": 1},
        shows="egk_", note="confined"),
    Row("FORM /admin/keys/apikey/{child_key}/change/", console(staff=403, admin=302),
        {"namespaces": "team,team-2", "right": 2}),
    action("keys/apikey", "revoke", "{key}", staff=302),
    # Namespaces, bans, users and the ledger
    Row("FORM /admin/keys/namespace/add/", console(staff=403, admin=302),
        {"name": "new", "visibility": "private", "owner": "user:admin", "language": "english",
         "search_model": "default"}),
    action("keys/namespace", "delete_selected", "{namespace}", staff=403),
    Row("FORM /admin/keys/grant/add/", console(staff=403, admin=302),
        {"namespace": "{namespace}", "principal": "user:staff", "right": 3}),
    action("keys/grant", "delete_selected", "{grant}", staff=403),
    action("changes/webhook", "delete_selected", "{webhook}", staff=403, given=Scene.add_webhook),
    Row("FORM /admin/keys/ban/add/", console(staff=403, admin=302), {"hotkey": CAROL.ss58_address}),
    action("keys/ban", "delete_selected", "{ban}", staff=403),
    action("auth/user", "delete_selected", "{user}", staff=403),
    Row("FORM /admin/chain/entry/add/", console(staff=403, admin=302),
        {"hotkey": CAROL.ss58_address, "stake_tao": 1, "expert_group": 0}),
    action("scoring/miner", "ban_miners", "{miner}", staff=403),
    action("scoring/miner", "challenge_now", "{miner}", staff=403),
    # Memories and files
    action("memory/memory", "delete_selected", "{memory}", staff=302),
    action("files/upload", "retry", "{failed_upload}", staff=302),
    action("files/upload", "reread", "{upload}", staff=302),
    action("files/upload", "delete_selected", "{upload}", staff=302),
    action("files/pin", "retry", "{pin}", staff=403, given=Scene.add_failed_pin),
    action("files/pinpayment", "write_off", "{payment}", staff=403),
]  # fmt: skip

API_ROWS = [*PROTOCOL, *RESOURCES, *TOOLS]
BROWSER_ROWS = [*PAGES, *CONSOLE]
