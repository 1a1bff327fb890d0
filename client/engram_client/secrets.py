"""Finding API keys, private keys and passwords in URLs. The node applies these same rules.

Each rule knows a vendor's prefix or a fixed format. Rules that guess, such as "password = ...", hit ordinary text.
"""

import re
from typing import NamedTuple

PRIVATE_KEY = "private key"
PRIVATE_KEY_START = r"-----BEGIN [A-Z0-9 ]{0,30}PRIVATE KEY(?: BLOCK)?-----"
PRIVATE_KEY_END = r"-----END [A-Z0-9 ]{0,30}PRIVATE KEY(?: BLOCK)?-----"
# A key may be indented, quoted line by line, or in JSON, where a line ends in a backslash and an n.
_GAP = r"(?:[\s>\"',#*]|\\+[nr])*+"
_HEADER = r"(?:Proc-Type|DEK-Info|Version|Comment): [^\n\\]{0,200}"
# Every line but the last is long, so the prose after a key that was cut off is left alone.
_PRIVATE_KEY = (
    rf"{PRIVATE_KEY_START}(?:{_GAP}{_HEADER})*+(?:{_GAP}(?:[A-Za-z0-9+/=]|\\/){{16,}}+)++"
    rf"(?:(?:{_GAP}[A-Za-z0-9+/=]++){{0,3}}{_GAP}{PRIVATE_KEY_END})?"
)
# Not in the middle of a word, unless what comes before is an escape such as \n or %3D.
_START = r"(?:(?<![A-Za-z0-9])|(?<=\\[nrt])|(?<=%[0-9A-F]{2}))"
_WORD = "[A-Za-z0-9]"
_TOKEN = "[A-Za-z0-9_-]"
_KEYS = {
    "Engram API key": rf"egk_{_TOKEN}{{32,}}",
    "Engram session": rf"ses_{_TOKEN}{{32,}}",
    "Anthropic key": rf"sk-ant-[a-z]{{2,8}}[0-9]{{2}}-{_TOKEN}{{32,}}",
    "OpenRouter key": r"sk-or-v1-[0-9a-f]{32,}",
    "OpenAI key": rf"sk-(?:(?:proj|svcacct|admin)-{_TOKEN}{{32,}}|{_WORD}{{32,}})",
    "AWS key id": r"(?:AKIA|ASIA)[A-Z0-9]{16}(?![A-Za-z0-9])",
    "GitHub token": rf"gh[pousr]_{_WORD}{{36,}}|github_pat_[A-Za-z0-9_]{{50,}}",
    "GitLab token": rf"gl(?:pat|dt|rt|ptt)-{_TOKEN}{{20,}}(?:\.[a-z0-9]{{2}}\.[a-z0-9]{{9}})?",
    "Google key": rf"AIza{_TOKEN}{{35,}}|GOCSPX-{_TOKEN}{{28,}}|ya29\.{_TOKEN}{{50,}}",
    "Hugging Face token": rf"hf_{_WORD}{{34,}}",
    "Slack token": r"x(?:ox[abeprs]|app)-[0-9][A-Za-z0-9-]{20,}",
    "Slack webhook": r"hooks\.slack\.com/services/T[A-Z0-9]{8,12}/B[A-Z0-9]{8,12}/[A-Za-z0-9]{20,}",
    "Stripe key": rf"[sr]k_(?:live|test)_{_WORD}{{20,}}",
    "webhook secret": r"whsec_[A-Za-z0-9+/]{24,}={0,2}",
    "npm token": rf"npm_{_WORD}{{36,}}",
    "PyPI token": rf"pypi-AgE{_TOKEN}{{50,}}",
    "SendGrid key": rf"SG\.{_TOKEN}{{22}}\.{_TOKEN}{{43}}",
    "Groq key": rf"gsk_{_WORD}{{48,}}",
    "xAI key": rf"xai-{_WORD}{{60,}}",
    "DigitalOcean token": r"do[opr]_v1_[0-9a-f]{64}",
    "Docker token": rf"dckr_pat_{_TOKEN}{{24,}}",
    "Vault token": rf"hv[sb]\.{_TOKEN}{{24,}}",
    "age key": r"AGE-SECRET-KEY-1[A-Z0-9]{58}",
    "JSON Web Token": rf"eyJ{_TOKEN}{{10,500}}+\.eyJ{_TOKEN}{{10,}}+\.{_TOKEN}{{16,}}",
}
# Where a rule has a group named `secret`, only that is the secret.
RULES = [
    (PRIVATE_KEY, re.compile(_PRIVATE_KEY)),
    ("password in a URL", re.compile(r"://[^\s:/?#@]{0,200}+:(?P<secret>[^\s/?#\"<>]{1,300})@(?=[\w\[])")),
    ("AWS secret key", re.compile(r"(?i:secret_?access_?key)[\s\"':=]{1,10}(?P<secret>[A-Za-z0-9+/]{40})(?![\w+/])")),
    *((kind, re.compile(f"{_START}(?:{pattern})")) for kind, pattern in _KEYS.items()),
]
# What manuals and templates write in place of a password, and what `redact` leaves.
PLACEHOLDER = re.compile(r"\[REDACTED\]|\$\{?[A-Z_][A-Z0-9_]*\}?|\{+\w*\}+|\*+|%s|PASSWORD")
REDACTED = "[REDACTED]"


class Secret(NamedTuple):
    """Where a secret is in a text."""

    start: int
    stop: int
    kind: str


def find_secrets(text: str) -> list[Secret]:
    """Return the secrets in a text, in order. Two that overlap are returned as one."""
    found = []
    for kind, rule in RULES:
        group = "secret" if rule.groupindex else 0
        for match in rule.finditer(text):
            if not PLACEHOLDER.fullmatch(match[group]):
                found.append(Secret(*match.span(group), kind))
    merged: list[Secret] = []
    for secret in sorted(found):
        if merged and secret.start < merged[-1].stop:
            merged[-1] = merged[-1]._replace(stop=max(secret.stop, merged[-1].stop))
        else:
            merged.append(secret)
    return merged


def redact(text: str) -> str:
    """Return the text with [REDACTED] in place of each secret."""
    parts = []
    done = 0
    for secret in find_secrets(text):
        parts += [text[done : secret.start], REDACTED]
        done = secret.stop
    return "".join([*parts, text[done:]])
