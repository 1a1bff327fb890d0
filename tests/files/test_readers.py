"""What each kind of file yields. In this process, so that the OCR models load once."""

import io
import zipfile

import numpy as np
import pypdfium2 as pdfium
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from apps.files.extraction import job_for
from apps.files.readers.base import Unreadable
from apps.files.readers.files import read_blocks
from tests.support.damage import damaged
from tests.support.files import docx_of, pdf_of, picture_of, saved

SIGN = "The harbour office opens early\nand closes after the last ferry"
SENTENCE = "The turbine was replaced in March, after a long wait."


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "file"

    def pages(content, name="file", password=""):
        path.write_bytes(content)
        blocks = list(read_blocks(job_for(path, name, password, None)))
        texts = [[] for _ in range(max([1, *(block.place.get("page", 1) for block in blocks)]))]
        for block in blocks:
            texts[block.place.get("page", 1) - 1] += [] if block.part == "warning" else block.text.split()
        return list(map(" ".join, texts))

    return pages


def sixteen_bit():
    return Image.fromarray(np.asarray(picture_of(SIGN, "L", ink=60), np.uint16) * 257)


@pytest.mark.parametrize(
    "make",
    [
        lambda: saved(picture_of(SIGN).convert("P")),
        lambda: saved(picture_of(SIGN, "RGBA", (0, 0, 0, 0))),
        lambda: saved(picture_of(SIGN, "RGBA", (255, 255, 255, 0), "white"), "WEBP", lossless=True),
        lambda: saved(sixteen_bit(), "TIFF"),
        lambda: saved(picture_of(SIGN), "JPEG", orientation=0),
        lambda: saved(picture_of(SIGN).rotate(90, expand=True), "JPEG", orientation=6),
        lambda: saved(picture_of(SIGN).rotate(180)),
        lambda: pdf_of([picture_of(SIGN)]),
    ],
    ids=["palette", "alpha", "light-on-clear", "16-bit", "exif-0", "exif-6", "upside-down", "scanned-pdf"],
)
@pytest.mark.slow
def test_pictures_and_scans_are_read_upright(read, make):
    assert read(make()) == [SIGN.replace("\n", " ")]


def test_a_pdf_keeps_its_pages_and_loses_control_characters(read):
    assert read(pdf_of([SENTENCE, "", SENTENCE.replace("turbine", "tur\x01bine")])) == [SENTENCE, "", SENTENCE]


def test_pdf_passwords(read):
    locked = pdf_of([SENTENCE], owner_password="owner", user_password="sesame")
    assert (
        read(locked, password="sesame") == read(pdf_of([SENTENCE], owner_password="owner"), password="x") == [SENTENCE]
    )
    for password, code in [("", "password_required"), ("guess", "wrong_password")]:
        with pytest.raises(Unreadable) as refusal:
            read(locked, password=password)
        assert refusal.value.code == code


def test_a_docx_yields_what_a_reader_sees(read):
    body = (
        "<p><r><t>Wal</t></r><r><t>king</t><tab/><t>on air</t></r><del><r><delText>gone</delText></r></del></p>"
        "<Choice><p><t>Box</t></p></Choice><Fallback><p><t>Box</t></p></Fallback>"
        '<p><r><br w:type="page"/></r></p><p><lastRenderedPageBreak/></p>'
        "<tbl><tr><tc><p><t>left</t></p></tc><tc><p><t>right</t></p></tc></tr></tbl>"
    )
    assert read(docx_of(body)) == ["Walking on air Box", "left right"]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b"<!DOCTYPE html><title>T</title><script>x()</script><p>a &amp; <b>b</b>c<![odd]><li>d", "T a & bc - d"),
        ("<html><meta charset=koi8-r><p>Привет".encode("koi8-r"), "Привет"),
        (b'<?xml version="1.0"?><svg><script>x()</script><text>Label</text></svg>', "Label"),
        (
            b"# Title\n\nSome <b>Markdown</b>.\nIt mentions %PDF-1.7\n too.",
            "Title Some <b>Markdown</b>. It mentions %PDF-1.7 too.",
        ),
        ("“Café” costs €5".encode("cp1252"), "“Café” costs €5"),
        ("季度报告显示收入增长。".encode("gb18030"), "季度报告显示收入增长。"),
        ("Größe".encode("utf-16"), "Größe"),
        ("\ufeffmarked\x00 text".encode(), "marked text"),
    ],
    ids=["html", "declared-charset", "svg", "markdown", "cp1252", "gb18030", "utf-16", "bom"],
)
def test_text_is_recognised_by_its_content(read, content, expected):
    assert read(content, name="misleading.pdf") == [expected]


def other_archive():
    with zipfile.ZipFile(output := io.BytesIO(), "w") as archive:
        archive.writestr("photos/list.txt", "None.")
    return output.getvalue()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (bytes(range(256)) * 4, "binary data"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "Office file"),
        (other_archive(), "archive"),
        (b"%PDF-1.7\n and nothing more", "damaged"),
        (saved(picture_of(SIGN))[:900], "cut short"),
        (docx_of("<p><t>&a;</t></p>", '<!DOCTYPE d [<!ENTITY a "x">]>'), "DOCTYPE"),
        (docx_of("<p>" * 600), "nested"),
        (docx_of(f'<p a="{"x" * 2**25}{"x" * 2**21}"/>'), "a tag of more than 32 MB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unreadable_file_names_its_cause(read, content, cause):
    with pytest.raises(Unreadable, match=cause):
        read(content)


@pytest.mark.parametrize(
    ("setting", "just_enough", "content"),
    [
        ("ENGRAM_MAX_PAGES", 3, pdf_of([SENTENCE] * 3)),
        ("ENGRAM_MAX_PAGES", 3, docx_of('<p><t>a</t><br w:type="page"/></p>' * 2)),
        ("ENGRAM_MAX_MEGAPIXELS", 1, saved(Image.new("1", (200_000, 5)))),
        ("ENGRAM_MAX_DOCX_BYTES", zipfile.ZipFile(io.BytesIO(docx_of(""))).infolist()[0].file_size, docx_of("")),
    ],
    ids=["pages", "docx-pages", "pixels", "unpacked"],
)
def test_a_limit_admits_its_own_value_and_names_itself_beyond(read, settings, setting, just_enough, content):
    setattr(settings, setting, just_enough)
    assert read(content)
    setattr(settings, setting, just_enough - 1)
    with pytest.raises(Unreadable, match=setting):
        read(content)


SEEDS = [
    docx_of("<p><r><t>some words</t></r></p>"),
    b"<html><p a='b'>x &amp; <!-- c --><![if d]><pre>y</pre>",
    b"a\xe9 b",
    b"{\\rtf1 a{\\super 2}}",
    b"# A\n\n| a | b |\n|-|-|\n| 1 | 2 |\n```\nx\n```",
    b"From: a@b.c\nDate: 1 Jan 2020 10:00 +0100\nMIME-Version: 1.0\n"
    b"Content-Type: multipart/mixed; boundary=B\n\n--B\n\nHi\n--B--",
    b'[{"title": "t", "mapping": {"a": {"message": {"author": {"role": "user"}, "content": {"parts": ["x"]}}}}}]',
    b"WEBVTT\n\n00:01.000 --> 00:02.000\n<v A>hi",
    pdf_of([SENTENCE]),
    *(saved(Image.new("RGB", (8, 8)), kind, orientation=6) for kind in ("PNG", "JPEG", "WEBP", "TIFF")),
]


@pytest.mark.filterwarnings("ignore::UserWarning:PIL")
@given(st.sampled_from(SEEDS).flatmap(damaged))
def test_a_damaged_file_gives_storable_text_or_a_named_error(read, content):
    try:
        pages = read(content)
    except Unreadable as error:
        pages = [error.message]
    assert b"\x00" not in "".join(pages).encode()


@pytest.mark.slow
def test_a_scan_is_read_although_a_header_was_stamped_on_it(read):
    stamp = "Case 1:20-cv-01234 Document 15 Filed 03/04/21 Page 1 of 1"
    scan, header = (pdfium.PdfDocument(pdf_of([page])) for page in (picture_of(SIGN), stamp))
    page, stamped = scan[0], io.BytesIO()
    page.insert_obj(header.page_as_xobject(0, scan).as_pageobject())
    page.gen_content()
    scan.save(stamped)
    assert "harbour office" in read(stamped.getvalue())[0]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.txt", "<script> tags are dangerous."),
        ("a.md", "<!-- note --> <head> holds a List<String>."),
        ("a.txt", "A PDF starts with %PDF-1.7\nand goes on."),
    ],
)
def test_text_about_other_formats_stays_text(read, name, text):
    assert read(text.encode(), name) == [" ".join(text.split())]


def test_terminal_colours_are_dropped(read):
    assert read(b"\x1b[32mINFO\x1b[0m started") == ["INFO started"]


@pytest.mark.parametrize("unclosed", ["<a ", "<!--", "</", "<a b='", "<?"])
def test_markup_that_never_closes_is_kept_as_text(read, unclosed):
    """A parser that started over at each one would need hours."""
    text = " ".join(read(f"<html><p>First.</p>{unclosed * 200_000} Last &amp; final.".encode()))
    assert (text[:6], text[-13:]) == ("First.", "Last & final.")


@pytest.mark.parametrize("fault", ['<a href="x>', "<!-- oops >", "<!-- a --!>"])
def test_one_unclosed_tag_spoils_nothing_after_it(read, fault):
    rest = "<p>Filler.</p>" * 100 + "<script>hidden()</script><img alt=Logo> un<b>bro</b>ken"
    assert read(f"<html><p>First.</p>{fault}{rest}".encode())[0].endswith("Filler. Logo unbroken")


def test_a_run_of_combining_marks_is_kept(read):
    marks = "\u0301\u0323" * 200_000
    assert sorted("".join(read(f"x{marks}".encode()))) == sorted(f"x{marks}")
