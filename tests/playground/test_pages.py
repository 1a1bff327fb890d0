import re

import pytest


@pytest.mark.parametrize("path", ["/", "/sign-in", "/docs", "/v1/docs", "/admin/login/"])
def test_a_page_loads_only_this_nodes_files(client, db, path):
    page = client.get(path)
    assets = re.findall(r'<(?:script|link|img)[^>]*(?:src|href)="([^"]+)"', page.text)
    assert assets
    assert all(re.match("/[a-z]", asset) and client.get(asset).status_code == 200 for asset in assets)
    assert "default-src 'self'" in page["Content-Security-Policy"]


def test_the_openapi_document_describes_the_protocol(client):
    document = client.get("/openapi.json").json()
    assert {"/IngestSynapse", "/QuerySynapse", "/ChallengeSynapse", "/retrieve/{cid}"} <= document["paths"].keys()
    assert "raw_embedding" in document["components"]["schemas"]["IngestRequest"]["properties"]


@pytest.mark.parametrize(
    ("fields", "title"), [({}, "Note"), ({"key": "boiler"}, "boiler"), ({"thread": "Monday"}, "Monday")]
)
def test_a_result_that_is_from_no_file_has_a_title(client, ingest, fields, title):
    ingest("The boiler is serviced every May.", **fields)
    assert re.findall('<a class="name"[^>]*>([^<]*)', client.get("/?q=heating").text) == [title]
