import os
import re
import shutil
import subprocess
import sys
import tomllib
import venv
import zipfile
from email import message_from_bytes
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from scripts import packages

ROOT = Path(__file__).parents[2]
PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())


def test_every_dependency_is_pinned_to_a_version_that_it_allows():
    lines = (ROOT / "constraints.txt").read_text().splitlines()[1:]
    assert [line for line in lines if not re.fullmatch(r"[\w.-]+==[\w.]+( ;[^/]+)?", line)] == []
    pins = dict(line.partition(" ;")[0].split("==") for line in lines)
    project = PYPROJECT["project"]
    groups = [project["dependencies"], *project["optional-dependencies"].values()]
    for group in [*groups, *PYPROJECT["dependency-groups"].values()]:
        for wanted in map(Requirement, group):
            pin = pins[canonicalize_name(wanted.name)]
            assert wanted.specifier.contains(pin, prereleases=True), f"Run scripts/pin for {wanted}."


def test_the_python_versions_are_named_alike_everywhere():
    oldest, refused = map(int, re.findall(r"3\.(\d+)", PYPROJECT["project"]["requires-python"]))
    script, words = (ROOT / "scripts/install").read_text(), f"Python 3.{oldest} to 3.{refused - 1}"
    assert f"(3, {oldest}) <= sys.version_info < (3, {refused})" in script
    assert words in script
    assert words in (ROOT / "README.md").read_text()


@pytest.fixture
def pip_conf(tmp_path, monkeypatch):
    for name in ("PIP_INDEX_URL", "PIP_FIND_LINKS", "PIP_NO_INDEX"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("PIP_CONFIG_FILE", str(tmp_path / "pip.conf"))
    return tmp_path / "pip.conf"


def test_uv_is_given_the_settings_that_pip_would_go_by(pip_conf, monkeypatch):
    pip_conf.write_text("[install]\nindex-url = file:///b\n[global]\nindex-url = file:///a\nfind-links = /a\nquiet = 1")
    monkeypatch.setenv("PIP_FIND_LINKS", "/b /c")
    environment = packages.uv_environment(packages.pip_settings())
    assert (environment["UV_DEFAULT_INDEX"], environment["UV_FIND_LINKS"]) == ("file:///b", "/b,/c")


def test_a_setting_that_uv_would_not_follow_is_noticed(pip_conf):
    pip_conf.write_text("[global]\nno-index = true\n")
    assert "no-index" in packages.untranslatable(packages.pip_settings())


NODE, CLIENT = "engram-node", "engram-node-client"
# How release 0.2.0 built the node's wheel: with the client's files at the same paths as in the client's wheel.
NODE_PYPROJECT_OF_0_2_0 = """
[project]
name = "engram-node"
version = "0.2.0"
[tool.hatch.build.targets.wheel]
packages = ["client/engram_client"]
"""


def build_wheel(project, folder):
    command = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", folder]
    subprocess.run(command, cwd=project, check=True, capture_output=True)
    [wheel] = folder.glob("*.whl")
    return wheel


@pytest.fixture(scope="module")
def wheels(tmp_path_factory):
    projects = {NODE: ROOT, CLIENT: ROOT / "client"}
    return {name: build_wheel(project, tmp_path_factory.mktemp(name)) for name, project in projects.items()}


class Environment:
    """A new, empty virtual environment."""

    def __init__(self, folder):
        venv.create(folder, symlinks=True)
        self.python = folder / "bin/python"
        [self.packages] = folder.glob("lib/*/site-packages")

    def pip(self, *arguments):
        # PYTHONPATH may lead to another installed copy, which is not this test's to remove.
        environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        subprocess.run([sys.executable, "-m", "pip", "--python", self.python, *arguments], env=environment, check=True)

    def install(self, wheel):
        self.pip("install", "--no-deps", "--no-index", "--no-compile", "--force-reinstall", wheel)

    def remove(self, name):
        self.pip("uninstall", "--yes", name)

    def client_used_after(self, module):
        """Return the folder that `engram_client` comes from in a process that begins by importing `module`."""
        # It borrows the tests' dependencies. Being isolated, it has no way back to the checkout.
        borrow = f"import sys; sys.path.append({str(Path(pytest.__file__).parents[1])!r})"
        code = f"{borrow}; import {module}, engram_client; print(engram_client.__path__[0])"
        found = subprocess.check_output([self.python, "-I", "-c", code], text=True).strip()
        return str(Path(found).relative_to(self.packages))

    def check(self, installed):
        if NODE in installed:
            assert self.client_used_after("apps.protocol.messages") == "apps/bundled/engram_client"
        expected = "engram_client" if CLIENT in installed else "apps/bundled/engram_client"
        assert self.client_used_after("engram_client.receipts") == expected


@pytest.mark.xdist_group("wheels")
def test_no_file_is_in_both_wheels_and_neither_requires_one_of_our_names(wheels):
    files = {}
    for name, wheel in wheels.items():
        with zipfile.ZipFile(wheel) as archive:
            files[name] = set(archive.namelist())
            [metadata] = [file for file in files[name] if file.endswith(".dist-info/METADATA")]
            required = message_from_bytes(archive.read(metadata)).get_all("Requires-Dist")
        assert {canonicalize_name(Requirement(line).name) for line in required}.isdisjoint(wheels)
    assert files[NODE].isdisjoint(files[CLIENT])
    assert {f"apps/bundled/{file}" for file in files[CLIENT] if file.startswith("engram_client/")} <= files[NODE]


@pytest.mark.xdist_group("wheels")
@pytest.mark.parametrize(("first", "second"), [(NODE, CLIENT), (CLIENT, NODE)])
@pytest.mark.slow
def test_either_distribution_can_be_installed_and_removed_beside_the_other(wheels, tmp_path, first, second):
    environment = Environment(tmp_path / "env")
    environment.install(wheels[first])
    environment.install(wheels[second])
    environment.check({first, second})
    environment.remove(second)
    environment.check({first})


@pytest.mark.xdist_group("wheels")
@pytest.mark.slow
def test_the_client_still_imports_after_upgrading_a_node_that_shared_its_files(wheels, tmp_path):
    shutil.copytree(ROOT / "client", tmp_path / "old/client")
    (tmp_path / "old/pyproject.toml").write_text(NODE_PYPROJECT_OF_0_2_0)
    environment = Environment(tmp_path / "env")
    environment.install(build_wheel(tmp_path / "old", tmp_path / "dist"))
    environment.install(wheels[CLIENT])
    # This removes the files that the old node listed, which are the client's too.
    environment.install(wheels[NODE])
    environment.check({NODE})
