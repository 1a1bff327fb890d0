"""The rows of `access_table.py` in which a confined key succeeds. It must be refused in every other row."""

WRITER = "writer's agent"
LIVE = ["confined", "child", WRITER, "elsewhere", "lapsed"]
CONFINED_OUTSIDERS = ["elsewhere", "lapsed", "orphan", "of the inactive", "of the banned"]

SUCCESSES = {}


def succeed(callers, *rows):
    SUCCESSES.update(dict.fromkeys(rows, callers))


# What tells nothing private, to any key whose parents are live.
succeed(
    LIVE,
    "GET /health",
    "GET /healthz",
    "GET /ready",
    "GET /.well-known/stigmem",
    "GET /attestation/team",
    "GET /attestation/team/history",
    "GET /me",
    "GET /submit",
    "GET /submissions/{submission}",
    "GET /checkpoints/{checkpoint}",
    "GET /v1/namespaces",
    "GET /v1/log",
    "GET /v1/log/consistency?old=0",
    "POST /mcp ping",
)

# Reading `team`.
succeed(
    ["confined", "child", WRITER],
    "POST /QuerySynapse team",
    "POST /QuerySynapse team, by vector",
    "POST /ChallengeSynapse team",
    "GET /retrieve/{cid}?namespace=team",
    "POST /list team",
    "POST /v1/briefing team",
    "GET /v1/changes?namespace=team",
    "POST /v1/memories/get team",
    "GET /v1/memories/history?namespace=team&key={cid}",
    "POST /v1/memories/values",
    "POST /v1/auth/keys to read",
    "GET /v1/namespaces/team",
    "GET /v1/namespaces/team/export",
    "GET /v1/namespaces/team/usage",
    "GET /v1/receipts/{cid}?namespace=team",
    "GET /v1/uploads?namespace=team",
    "GET /v1/uploads/{upload}",
    "GET /v1/uploads/{upload}/file",
    "POST /mcp recall team",
    "POST /mcp recall keywords",
    "POST /mcp briefing team",
    "POST /mcp browse team",
    "POST /mcp changes team",
    "POST /mcp history team",
    "POST /mcp verify team",
)

# Reading without a name, which takes a key that has just one.
succeed(
    ["child", WRITER],
    "POST /QuerySynapse",
    "POST /QuerySynapse by vector",
    "POST /ChallengeSynapse",
    "GET /retrieve/{cid}",
    "POST /list",
    "GET /v1/changes",
    "POST /v1/search",
    "POST /v1/briefing",
    "POST /v1/memories/get",
    "GET /v1/memories/history?key={cid}",
    "GET /v1/receipts/{cid}",
    "GET /v1/uploads",
    "POST /mcp recall",
    "POST /mcp briefing",
    "POST /mcp browse",
    "POST /mcp history",
    "POST /mcp verify",
)

# Writing `team`.
succeed(
    ["confined", WRITER],
    "POST /IngestSynapse team",
    "POST /v1/changes/revert own",
    "GET /v1/proposals?namespace=team",
    "POST /v1/memories",
    "POST /v1/memories/delete team",
    "FORM /v1/uploads",
    "POST /mcp remember team",
    "POST /mcp remember messages",
    "POST /mcp forget by key",
)

# Writing without a name.
succeed(
    [WRITER],
    "POST /IngestSynapse",
    "POST /v1/memories/delete",
    "POST /mcp remember",
)

# Managing `team` and its own child, and the routes that look at no credential.
succeed(
    ["confined"],
    "DELETE /retrieve/{cid}?namespace=team",
    "GET /docs",
    "GET /openapi.json",
    "POST /namespace delete",
    "POST /auth/challenge",
    "POST /auth/session",
    "POST /v1/changes/revert team",
    "POST /v1/proposals/{proposal}/approve",
    "POST /v1/proposals/{proposal}/reject",
    "POST /v1/memories/delete erase",
    "GET /v1/auth/keys",
    "POST /v1/auth/keys to manage",
    "GET /v1/auth/keys/{child_key}",
    "PATCH /v1/auth/keys/{child_key}",
    "POST /v1/auth/keys/{child_key}/rotate",
    "POST /v1/namespaces private",
    "PATCH /v1/namespaces/team settings",
    "DELETE /v1/namespaces/team",
    "GET /v1/namespaces/team/grants",
    "DELETE /v1/namespaces/team/grants/{grant}",
    "GET /v1/namespaces/team/webhooks",
    "POST /v1/namespaces/team/webhooks",
    "DELETE /v1/namespaces/team/webhooks/{webhook}",
    "DELETE /v1/uploads/{upload}",
    "POST /v1/uploads/{upload}/reread",
    "GET /v1/docs",
    "GET /v1/openapi.json",
    "POST /mcp forget team",
)

# The reserved prefix.
succeed(
    ["elsewhere"],
    "POST /v1/auth/keys reserved",
    "POST /v1/namespaces reserved",
)

# A key may end itself.
succeed(
    ["confined", "child"],
    "DELETE /v1/auth/keys/{child_key}",
)
