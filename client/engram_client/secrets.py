"""Finding API keys, private keys and passwords in URLs. The node applies these same rules.

Each rule knows a vendor's prefix or a fixed format. Rules that guess, such as "password = ...", hit ordinary text.
"""

import re
from typing import NamedTuple

PRIVATE_KEY = "private key"
PRIVATE_KEY_START = r"-----BEGIN [A-Z0-9 ]{0,30}PRIVATE KEY(?: BLOCK)?-----"
PRIVATE_KEY_END = r"-----END [A-Z0-9 ]{0,30}PRIVATE KEY(?: BLOCK)?-----"
# Whatever stands around its lines, such as their numbers or the quotes of a program.
_INSIDE = r"(?:(?!-----(?:BEGIN|END) )[\s\S])"
_WHOLE_PRIVATE_KEY = (
    rf"{PRIVATE_KEY_START}(?={_INSIDE}{{0,1000}}?[A-Za-z0-9+/]{{40}}){_INSIDE}{{0,20000}}+{PRIVATE_KEY_END}"
)
# A key may be indented, quoted line by line, or in JSON, where a line ends in a backslash and an n.
_GAP = r"(?:[\s>\"',#*]|\\+[nr])*+"
_HEADER = r"(?:Proc-Type|DEK-Info|Version|Comment): [^\n\\]{0,200}"
# One that was cut off has no end. Every line but the last is long, so the prose after it is left alone.
_START_OF_PRIVATE_KEY = (
    rf"{PRIVATE_KEY_START}(?:{_GAP}{_HEADER}){{0,8}}+(?:{_GAP}(?:[A-Za-z0-9+/=]|\\/){{16,}}+)++"
    rf"(?:(?:{_GAP}[A-Za-z0-9+/=]++){{0,3}}{_GAP}{PRIVATE_KEY_END})?"
)
# A port and then a comma begin no password, but a list such as http://host:80,ann@example.com.
_URL_PASSWORD = r":(?://|\\/\\/)[^\s:/?#]{0,200}+:(?![0-9]{2,5}[,;|')])(?P<secret>[^\s/?#\"<>]+)@(?=[\w\[$%{])"
# It has no prefix, so it is known by the name of its field, or by the key's id just before it.
_AWS_SECRET = (
    r"(?:(?i:secret[ _-]?(?:access[ _-]?)?key)(?: \[None\])?|AKIA[A-Z0-9]{16})[\s\"'\\:=,|>]{1,12}"
    r"(?P<secret>[A-Za-z0-9+/]{40})(?![\w+/])"
)
# Not in the middle of a word, unless what comes before is an escape such as \n or %3D.
_START = r"(?:(?<![A-Za-z0-9])|(?<=\\[nrt])|(?<=%[0-9A-Fa-f]{2}))"
_WORD = "[A-Za-z0-9]"
_TOKEN = "[A-Za-z0-9_-]"
_KEYS = {
    "Engram API key": rf"egk_{_TOKEN}{{32,}}",
    "Engram OAuth token": r"eg[ar]_[0-9a-f]{64}",
    "Engram session": r"ses_[0-9a-f]{32,}",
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
# One pass finds them all. The number of the group that matched tells the kind.
_ANY_KEY = re.compile(_START + "(?:" + "|".join(f"({pattern})" for pattern in _KEYS.values()) + ")")
_KINDS = list(_KEYS)
# Where a rule has a group named `secret`, only that is the secret.
_OTHER_RULES = [
    (PRIVATE_KEY, re.compile(_WHOLE_PRIVATE_KEY)),
    (PRIVATE_KEY, re.compile(_START_OF_PRIVATE_KEY)),
    ("password in a URL", re.compile(_URL_PASSWORD)),
    ("AWS secret key", re.compile(_AWS_SECRET)),
]
# What manuals and templates write in place of a password, and what `redact` leaves.
PLACEHOLDER = re.compile(r"\[REDACTED\]|\$[A-Z_][A-Z0-9_]*|\$?\{+[\w.]*\}+|\*+|%s|…|\.\.\.|(?i:password)")
REDACTED = "[REDACTED]"


class Secret(NamedTuple):
    """Where a secret is in a text."""

    start: int
    stop: int
    kind: str


def find_secrets(text: str) -> list[Secret]:
    """Return the secrets in a text, in order. Two that overlap are returned as one."""
    found = [Secret(*match.span(), _KINDS[(match.lastindex or 0) - 1]) for match in _ANY_KEY.finditer(text)]
    for kind, rule in _OTHER_RULES:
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
