"""The work behind scripts/install and scripts/pin. It runs in an empty .venv, so it uses only the standard library.

uv installs several times faster than pip, but reads none of pip's configuration. So that configuration is translated,
and pip does the work itself whenever some of it cannot be.
"""

import ast
import os
import subprocess
import sys
import tempfile
from pathlib import Path

PINS = Path("constraints.txt")
PINS_HEADER = "# Every version that the scripts install. scripts/pin rewrites this file from pyproject.toml.\n"
# Only an edit here moves torch: an open range can pass over a CPU build at hand for a CUDA build of several GB.
TORCH = "torch==2.13.0"
OLDEST_PYTHON = "3.11"

PIP = [sys.executable, "-m", "pip"]
UV = [sys.executable, "-m", "uv", "--no-config"]

# As variables, because an index's address may hold a password, and anyone can read a command line.
UV_VARIABLES = {
    "cert": "SSL_CERT_FILE",
    "client-cert": "SSL_CLIENT_CERT",
    "constraint": "UV_CONSTRAINT",
    "default-timeout": "UV_HTTP_TIMEOUT",
    "extra-index-url": "UV_EXTRA_INDEX_URL",
    "find-links": "UV_FIND_LINKS",
    "index-url": "UV_DEFAULT_INDEX",
    "retries": "UV_HTTP_RETRIES",
    "timeout": "UV_HTTP_TIMEOUT",
    "trusted-host": "UV_INSECURE_HOST",
}
# These change neither what is installed in a virtual environment nor where it comes from.
HARMLESS = {
    "break-system-packages", "cache-dir", "disable-pip-version-check", "no-cache-dir", "no-color", "no-input",
    "no-warn-script-location", "progress-bar", "quiet", "require-virtualenv", "root-user-action", "verbose",
}  # fmt: skip


def pip_settings() -> dict[str, str]:
    """Return the settings that `pip install` would go by.

    The environment overrides the section `install`, which overrides the section `global`.
    """
    # A quiet pip would list nothing.
    environment = {**os.environ, "PIP_QUIET": "0", "PIP_VERBOSE": "0"}
    listed = subprocess.run([*PIP, "config", "list"], env=environment, stdout=subprocess.PIPE, text=True, check=True)
    pairs = [line.split("=", 1) for line in listed.stdout.splitlines()]
    settings = {}
    for section in ("global.", "install.", ":env:."):
        for name, quoted in pairs:
            if not name.startswith(section):
                continue
            value = ast.literal_eval(quoted)
            if value:
                settings[name.removeprefix(section)] = value
    return settings


def untranslatable(settings: dict[str, str]) -> list[str]:
    """Return the names of pip's settings that matter, and that uv cannot be told of."""
    return sorted(settings.keys() - UV_VARIABLES.keys() - HARMLESS - {"config-file"})


def uv_environment(settings: dict[str, str]) -> dict[str, str]:
    """Return the environment in which uv follows pip's settings."""
    # pip takes the best version from all its indexes together, which is how it finds a CPU build of torch.
    environment = {**os.environ, "UV_INDEX_STRATEGY": "unsafe-best-match"}
    for name, value in settings.items():
        if name in UV_VARIABLES:
            separator = "," if name == "find-links" else " "
            environment[UV_VARIABLES[name]] = separator.join(value.split())
    if "no-cache-dir" in settings:
        environment["UV_NO_CACHE"] = "1"
    return environment


def succeeds(command: list[str], environment: dict[str, str] | None = None) -> bool:
    """Run a command, and tell whether it succeeded."""
    return subprocess.run(command, env=environment).returncode == 0


def install_uv() -> bool:
    return succeeds([*PIP, "install", "--quiet", "--no-compile", "--constraint", str(PINS), "uv"])


def install(extras: str) -> bool:
    """Install the checkout in editable form with these extras, and tell whether that succeeded."""
    settings = pip_settings()
    project = ["--editable", f".[{extras}]"]
    # Few of the installed modules are ever imported, so Python is left to compile those, unless it may not.
    compiles = bool(os.environ.get("PYTHONDONTWRITEBYTECODE"))
    # In variables, so that they add to the user's own and also hold for the tools that build the project.
    settings["constraint"] = f"{PINS} {settings.get('constraint', '')}".strip()
    unknown = untranslatable(settings)
    if unknown:
        print(f"Using pip, because uv cannot follow its settings {', '.join(unknown)}.")
    else:
        command = [*UV, "pip", "install", "--python", sys.executable, "--build-constraints", str(PINS), *project]
        if compiles:
            command.append("--compile-bytecode")
        if install_uv() and succeeds(command, uv_environment(settings)):
            return True
        print("uv failed. Trying pip.")
    pinned = {**os.environ, "PIP_CONSTRAINT": settings["constraint"], "PIP_BUILD_CONSTRAINT": str(PINS)}
    return succeeds([*PIP, "install", "--compile" if compiles else "--no-compile", *project], pinned)


def pin(options: list[str]) -> bool:
    """Rewrite the pins with one version of each package, which suits every extra and every supported Python."""
    settings = pip_settings()
    # The pins are for every machine, so this one's own constraints and wheels have no say.
    for name in ("constraint", "find-links", "extra-index-url"):
        settings.pop(name, None)
    with tempfile.TemporaryDirectory() as scratch:
        torch = Path(scratch, "torch.txt")
        resolved = Path(scratch, "resolved.txt")
        torch.write_text(TORCH)
        resolved.write_text(PINS.read_text())
        command = [
            *UV, "pip", "compile", "pyproject.toml", "--all-extras", "--group", "installer",
            "--universal", "--python-version", OLDEST_PYTHON, "--fork-strategy", "fewest",
            "--constraints", str(torch), "--output-file", str(resolved), "--quiet", "--no-header", "--no-annotate",
        ]  # fmt: skip
        if not (install_uv() and succeeds([*command, *options], uv_environment(settings))):
            return False
        lines = resolved.read_text().splitlines()
    # A constraint installs nothing, so it needs its marker only where a package has several versions.
    names = [line.partition("==")[0] for line in lines]
    pins = [line if names.count(name) > 1 else line.partition(" ;")[0] for name, line in zip(names, lines, strict=True)]
    PINS.write_text(PINS_HEADER + "".join(f"{line}\n" for line in pins))
    return True


if __name__ == "__main__":
    action, *arguments = sys.argv[1:]
    succeeded = pin(arguments) if action == "pin" else install(*arguments)
    sys.exit(0 if succeeded else 1)
