import re
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_the_configuration_page_has_exactly_the_settings_that_are_read():
    read = set(
        re.findall(r'(?:env\.\w+|environ\.get)\(\s*"(ENGRAM_\w+)"', (ROOT / "engram_site/settings.py").read_text())
    )
    documented = set(re.findall(r"`(ENGRAM_(?!GUARD_)\w+)`", (ROOT / "docs/configuration.md").read_text()))
    assert read == documented


def test_links_between_pages_lead_somewhere():
    pages = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]
    links = [page.parent / link for page in pages for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text())]
    assert links
    assert [link for link in links if not link.exists()] == []
