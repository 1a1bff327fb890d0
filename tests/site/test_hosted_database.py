"""A PostgreSQL as hosts run it: TLS or nothing, a password, and their own pgvector version."""

import shutil
import subprocess
from pathlib import Path

import httpx
import psycopg
import pytest

from apps.common.text import version_numbers
from engram_site.postgres.account import as_database_account, hand_over
from engram_site.processes.local_node import WEB_ONLY, free_port
from tests.support import tools
from tests.support.nodes import warm_node

PASSWORD = "sesame"
SERVER = Path(__file__).parents[2] / ".venv/tls-postgres"


@pytest.fixture(scope="module")
def host(tmp_path_factory):
    """Gives a node whose DATABASE_URL names a new database there."""
    if not (SERVER / "bin/postgres").exists():
        if not shutil.which("micromamba"):
            pytest.skip("scripts/install-test-tools needs micromamba to install a PostgreSQL with TLS")
        tools.missing("PostgreSQL with TLS")
    folder, port = tmp_path_factory.mktemp("hosted"), free_port()
    data, own, hosts = folder / "data", SERVER / "share/extension", folder / "extension"
    hosts.mkdir()
    control = (own / "vector.control").read_text()
    version = control.split("default_version = '")[1].partition("'")[0]
    (hosts / "vector.control").write_text(control.replace(version, "0.8.0.google-3"))
    shutil.copy(own / f"vector--{version}.sql", hosts / "vector--0.8.0.google-3.sql")

    def run(name, *arguments, **options):
        command = as_database_account([str(SERVER / "bin" / name), "-D", str(data), *arguments])
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL, text=True, **options)

    (folder / "password").write_text(PASSWORD)
    hand_over(folder)
    run("initdb", "-U", "engram", "-E", "UTF8", "--no-locale", "--no-sync", f"--pwfile={folder / 'password'}")
    certificate = ["req", "-x509", "-nodes", "-newkey", "rsa:2048", "-subj", "/CN=localhost", "-keyout", "server.key"]
    subprocess.run([tools.program("openssl"), *certificate, "-out", "server.crt"], cwd=data, check=True)
    shutil.chown(data / "server.key", data.stat().st_uid)
    (data / "pg_hba.conf").write_text("hostssl all all 127.0.0.1/32 scram-sha-256\n")
    (data / "postgresql.auto.conf").write_text(f"extension_control_path = '{folder}:$system'\n")
    run("pg_ctl", "start", "-l", str(folder / "log"), "-o", f"-p {port} -h 127.0.0.1 -k '' -c ssl=on -c fsync=off")
    address = f"postgres://engram:{PASSWORD}@localhost:{port}"

    def node(name, query=f"?sslmode=verify-full&sslrootcert={data / 'server.crt'}"):
        with psycopg.connect(f"{address}/postgres", autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return warm_node(folder / f"node {name}", {"DATABASE_URL": f"{address}/{name}{query}"})

    yield node
    run("pg_ctl", "stop", "-m", "immediate")


def test_a_backup_is_made_and_restored_over_tls(host, tmp_path):
    first, second = host("first"), host("second", "")
    first.manage("ingest", "-", input='{"text": "Kept on a hosted database."}\n')
    first.manage("backup", tmp_path / "backup")
    second.manage("restore", tmp_path / "backup")
    second.manage("verify")
    with second.start(WEB_ONLY):
        found = httpx.post(f"{second.url}/v1/search", json={"query": "hosted"}).json()["results"]
    assert [result["text"] for result in found] == ["Kept on a hosted database."]
    assert "pgvector 0.8.0.google-3 works" in " ".join(second.manage("doctor", check=False).stdout.split())
    assert "Cannot reach the database" in host("plain", "?sslmode=disable").manage("verify", check=False).stderr


def test_versions_compare_without_what_a_host_adds():
    assert (
        version_numbers("0.7.4-r2")
        < version_numbers("0.8")
        == version_numbers("0.8.0.google-3")
        < version_numbers("0.10.0")
    )
