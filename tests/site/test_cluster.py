"""Two web nodes and two workers, each with a data folder of its own, on one PostgreSQL, one Redis and one bucket.

The bucket is moto's, which stands in for S3.
"""

import secrets
import subprocess
import sys
from contextlib import ExitStack, suppress
from types import SimpleNamespace

import httpx
import psutil
import psycopg
import pytest
import redis

from engram_site.postgres.account import as_database_account, hand_over
from engram_site.postgres.config import socket_folder
from engram_site.postgres.embedded import EmbeddedPostgres, program
from engram_site.processes.local_node import WEB_ONLY, free_port
from tests.support import tools
from tests.support.callers import bearer, hotkey_headers, log_in
from tests.support.keypairs import ALICE, BOB
from tests.support.migrated import copy_migrated_database
from tests.support.nodes import warm_node
from tests.support.vectors import vector
from tests.support.waiting import wait_for


def started(stack, *command):
    process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL))
    stack.callback(process.kill)


def make_bucket(url):
    with suppress(httpx.TransportError):
        return httpx.put(f"{url}/originals").is_success


def database_url(folder):
    return f"postgres://engram@/engram?host={socket_folder(folder)}"


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder, redis_port, s3_port = tmp_path_factory.mktemp("cluster"), free_port(), free_port()
    with ExitStack() as stack:
        started(stack, tools.program("redis-server"), "--bind", "127.0.0.1", "--port", str(redis_port), "--save", "")
        started(stack, sys.executable, "-m", "moto.server", "--host", "127.0.0.1", "--port", str(s3_port))
        stack.enter_context(EmbeddedPostgres(folder / "db").in_use())
        settings = {
            "DATABASE_URL": database_url(folder / "db"),
            "CELERY_BROKER_URL": f"redis://127.0.0.1:{redis_port}/0",
            "ENGRAM_S3_BUCKET": "originals",
            "ENGRAM_S3_ENDPOINT_URL": f"http://127.0.0.1:{s3_port}",
            "AWS_ACCESS_KEY_ID": "test",
            "AWS_SECRET_ACCESS_KEY": "test",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_DEFAULT_REGION": "us-east-1",
            "ENGRAM_SECRET_KEY": secrets.token_hex(32),
            "ENGRAM_NODE_SEED": secrets.token_hex(32),
            "ENGRAM_DB_POOL_SIZE": 4,
            "ENGRAM_RATE_LIMIT_MAX_REQUESTS": 4,
            "ENGRAM_RATE_LIMIT_WINDOW_SECS": 3600,
        }
        # All at once, on an empty database.
        roles = ["web", "web", "worker", "worker", "beat"]
        nodes = [warm_node(folder / str(n), settings).launch(["--role", role]) for n, role in enumerate(roles)]
        for node in nodes:
            stack.callback(node.stop)
        stack.callback(lambda: [node.process.terminate() for node in nodes])
        wait_for(lambda: make_bucket(settings["ENGRAM_S3_ENDPOINT_URL"]))
        for node in nodes:
            node.wait_until_ready()
        admin = bearer(nodes[0].manage("create_key", "--admin").stdout.strip())
        webs = [stack.enter_context(httpx.Client(base_url=node.url, timeout=60)) for node in nodes[:2]]
        yield SimpleNamespace(
            folder=folder, nodes=nodes, webs=webs, admin=admin, redis=redis.Redis("127.0.0.1", redis_port)
        )


def test_nodes_that_start_together_migrate_once_and_make_one_admin(cluster):
    with psycopg.connect(database_url(cluster.folder / "db")) as database:
        assert not database.execute("SELECT FROM django_migrations GROUP BY app, name HAVING count(*) > 1").rowcount
    assert sum("password" in node.log for node in cluster.nodes) == 1


def test_writes_nonces_limits_sessions_and_revocations_hold_across_nodes(cluster):
    one, other = cluster.webs
    cid = one.post("/IngestSynapse", json={"text": "Written on one node."}).json()["cid"]
    assert (
        other.post("/QuerySynapse", json={"query_text": "written", "mode": "keyword"}).json()["results"][0]["cid"]
        == cid
    )
    headers = hotkey_headers(ALICE)
    assert [web.get("/me", headers=headers).status_code for web in cluster.webs] == [200, 401]
    writes = [
        web.post("/IngestSynapse", json={"raw_embedding": vector(1)}, headers=hotkey_headers(BOB))
        for web in cluster.webs * 3
    ]
    assert [write.status_code for write in writes] == [200] * 4 + [429] * 2
    in_turn = iter(cluster.webs)
    session = bearer(log_in(lambda path, **body: next(in_turn).post(path, json=body), ALICE).json()["session_token"])
    assert one.get("/me", headers=session).status_code == 200
    key = one.post("/v1/auth/keys", headers=cluster.admin).json()
    assert other.get("/me", headers=bearer(key["raw_key"])).status_code == 200
    one.delete(f"/v1/auth/keys/{key['key_id']}", headers=cluster.admin)
    one.post("/auth/logout", headers=session)
    assert [other.get("/me", headers=headers).status_code for headers in (bearer(key["raw_key"]), session)] == [
        401,
        401,
    ]


def test_killed_workers_and_an_emptied_redis_lose_and_duplicate_nothing(cluster):
    (one, other), admin = cluster.webs, cluster.admin
    paragraphs = [
        f"Paragraph {n} of a long report{', which goes on at some length about very little' * 6}." for n in range(400)
    ]
    content = "\n\n".join(paragraphs).encode()
    long = one.post(
        "/v1/uploads", files={"file": ("long.txt", content)}, data={"namespace": "long"}, headers=admin
    ).headers["Location"]
    wait_for(lambda: other.get(long, headers=admin).json()["cids"])
    for node in cluster.nodes[2:4]:
        for process in psutil.Process(node.process.pid).children():
            process.kill()
    short = other.post("/v1/uploads", files={"file": ("short.txt", b"Queued in vain.")}, headers=admin).headers[
        "Location"
    ]
    cluster.redis.flushall()
    assert one.get(long, headers=admin).json()["status"] == "processing"
    wait_for(lambda: {one.get(path, headers=admin).json()["status"] for path in (long, short)} == {"done"})
    records = other.post("/list", json={"namespace": "long", "limit": 500}, headers=admin).json()["records"]
    assert [record["text"] for record in records] == paragraphs
    assert other.get(f"{long}/file", headers=admin).content == content


def test_search_uses_a_read_replica_and_survives_its_lag_and_its_loss(tmp_path):
    (tmp_path / "replica/postgres/cluster").mkdir(parents=True, mode=0o700)
    copy_migrated_database(tmp_path / "primary")
    primary, replica = EmbeddedPostgres(tmp_path / "primary"), EmbeddedPostgres(tmp_path / "replica")
    urls = {
        "DATABASE_URL": database_url(tmp_path / "primary"),
        "DATABASE_REPLICA_URL": database_url(tmp_path / "replica"),
    }
    node = warm_node(tmp_path / "node", urls)

    def found():
        return [
            hit["text"] for hit in httpx.post(f"{node.url}/QuerySynapse", json={"query_text": "x"}).json()["results"]
        ]

    with ExitStack() as stack:
        stack.enter_context(primary.in_use())
        stack.callback(node.start(WEB_ONLY).stop)
        cid = httpx.post(f"{node.url}/IngestSynapse", json={"text": "early"}).json()["cid"]
        hand_over(replica.cluster)
        copy = [
            program("pg_basebackup"),
            "-R",
            "-N",
            "-c",
            "fast",
            "-h",
            str(primary.sockets),
            "-U",
            "engram",
            "-D",
            str(replica.cluster),
        ]
        subprocess.run(as_database_account(copy), check=True)
        with replica.in_use(), psycopg.connect(urls["DATABASE_REPLICA_URL"], autocommit=True) as standby:
            standby.execute("SELECT pg_wal_replay_pause()")
            httpx.post(f"{node.url}/IngestSynapse", json={"text": "late"})
            assert found() == ["early"]
            httpx.delete(f"{node.url}/retrieve/{cid}")
            # The replica still names the deleted one, so the search is run again on the primary.
            assert found() == ["late"]
        assert found() == ["late"]

        primary.postmaster().send_signal(2)
        wait_for(lambda: primary.postmaster() is None)
        assert httpx.get(f"{node.url}/health").json() == {"status": "degraded", "vectors": None}
        assert httpx.get(f"{node.url}/ready").status_code == 503
        assert httpx.post(f"{node.url}/IngestSynapse", json={"text": "x"}).json()["code"] == "database_unavailable"
