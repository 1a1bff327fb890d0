"""The address rule: as a pure function, and against this test's own loopback servers."""

from io import BytesIO

import pytest

from apps.common.addresses import is_public_address
from apps.scoring.peers import client as outbound
from tests.support.servers import stub_server

NOT_PUBLIC = [
    "127.0.0.1", "0.0.0.0", "10.1.2.3", "172.16.0.1", "192.168.1.1", "169.254.1.1", "100.64.0.1", "192.0.0.8",
    "198.18.0.1", "224.0.0.1", "255.255.255.255", "::", "::1", "fe80::1%eth0", "fc00::1", "fec0::1", "ff0e::1",
    "::ffff:10.0.0.1", "::10.0.0.1", "64:ff9b::a00:1", "2002:a00:1::", "2001::1", "2001:db8::1", "localhost", "",
]  # fmt: skip


def test_only_public_addresses_pass():
    assert list(filter(is_public_address, NOT_PUBLIC)) == []
    assert all(map(is_public_address, ["93.184.215.14", "::ffff:93.184.215.14", "2a00:1450::1"]))


def download(url, max_bytes=100):
    file = BytesIO()
    outbound.with_each([url], lambda peers, _: peers.download(url, file, max_bytes=max_bytes, timeout_secs=30))
    return file.getvalue()


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
def test_a_private_address_is_not_contacted_unless_the_operator_allows_it(settings, host):
    calls = []
    with stub_server(lambda *request: calls.append(1) or (200, b"data")) as url:
        with pytest.raises(outbound.PeerUnreachable, match="not public"):
            download(url.replace("127.0.0.1", host))
        assert calls == []
        settings.ENGRAM_ALLOW_PRIVATE_PEERS = True
        assert download(url) == b"data"
        with pytest.raises(outbound.PeerFailed, match="ENGRAM_MAX_CHECKPOINT_BYTES"):
            download(url, max_bytes=3)


def test_the_rule_is_applied_again_after_a_redirect(monkeypatch):
    verdicts, calls = iter([True, False]), []
    monkeypatch.setattr("apps.common.addresses.is_public_address", lambda address: next(verdicts))
    with (
        stub_server(lambda *request: calls.append(1) or (200, b"")) as inner,
        stub_server(lambda *request: (302, b"", {"Location": inner})) as outer,
        pytest.raises(outbound.PeerUnreachable, match="not public"),
    ):
        download(outer)
    assert calls == []
