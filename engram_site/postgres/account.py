"""Running PostgreSQL when the node runs as root, which PostgreSQL refuses to do."""

import os
import pwd
import re
import shutil
from pathlib import Path

from apps.protocol.errors import SetupError

CAP_DAC_READ_SEARCH = 2


def hand_over(folder: Path) -> None:
    """Make `folder` and its contents the property of the account that PostgreSQL runs as."""
    if os.geteuid() != 0:
        return
    account = pwd.getpwnam("nobody")
    if folder.stat().st_uid != account.pw_uid:
        # The folder itself goes last, so that an interrupted run is taken up again.
        for path in [*folder.rglob("*"), folder]:
            os.chown(path, account.pw_uid, account.pw_gid, follow_symlinks=False)


def as_database_account(command: list[str]) -> list[str]:
    """Return the command, wrapped so that under root it runs as `nobody`.

    It keeps the one capability that passes through root's private folders, so no account is created and no folder's
    mode is widened.
    """
    if os.geteuid() != 0:
        return command
    setpriv = shutil.which("setpriv")
    if setpriv is None:
        raise SetupError("As root, the embedded database needs setpriv (util-linux). Install it, or use another user.")
    account = pwd.getpwnam("nobody")
    # Containers withhold the narrower capability by default.
    capability = "dac_read_search" if _has_capability(CAP_DAC_READ_SEARCH) else "dac_override"
    return [
        setpriv,
        f"--reuid={account.pw_uid}",
        f"--regid={account.pw_gid}",
        "--clear-groups",
        f"--inh-caps=+{capability}",
        f"--ambient-caps=+{capability}",
        "--securebits=+no_setuid_fixup",
        "--no-new-privs",
        *command,
    ]


def _has_capability(bit: int) -> bool:
    match = re.search(r"CapEff:\s*(\w+)", Path("/proc/self/status").read_text())
    if match is None:
        return False
    effective = int(match[1], 16)
    return bool(effective & (1 << bit))
