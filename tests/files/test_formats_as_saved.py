"""Ordinary files of each kind, from their bytes to their passages."""

import datetime
import io
import json
from email.message import EmailMessage

import openpyxl
import pytest
from fpdf import FPDF

from apps.files.extraction import job_for
from apps.files.passages import split_passages
from apps.files.readers.base import Part, Unreadable
from apps.files.readers.files import read_blocks
from apps.files.readers.office import HIDDEN_CELLS, HIDDEN_SHEETS
from tests.support.files import WORD, docx_of, laid_out, picture_of, saved, workbook_of, zip_of

STAFF = [["Name", "Holiday", "Sick"], ["Ada Moss", "25", ""], ["Ben Reed", "", "4"]]
STAFF_TABLE = "| Name | Holiday | Sick |\n|-|-|-|\n| Ada Moss | 25 |  |\n| Ben Reed |  | 4 |"
SIGN = "The harbour office opens early"
LINKS = 'xmlns:r="http://schemas.openxmlformats.org/officeDocument/2006/relationships"'


@pytest.fixture
def read(tmp_path):
    def passages(content, name="file"):
        (path := tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        blocks = list(read_blocks(job_for(path, name, "", None)))
        passages.warnings = " ".join(block.text for block in blocks if block.part == Part.WARNING)
        passages.last = list(
            split_passages(block for block in blocks if block.part not in (Part.WARNING, Part.PROGRESS))
        )
        return [passage.text for passage in passages.last]

    return passages


def run(text, look=""):
    return f"<r><rPr>{look}</rPr><t>{text}</t></r>"


def links(**targets):
    return "<R>" + "".join(f'<Relationship Id="{name}" Target="{to}"/>' for name, to in targets.items()) + "</R>"


def office_table(rows):
    cells = ("".join(f"<tc><p>{run(cell)}</p></tc>" for cell in row) for row in rows)
    return "<tbl>" + "".join(f"<tr>{row}</tr>" for row in cells) + "</tbl>"


def odf(kind, body, styles=""):
    spaces = " ".join(
        f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in ("office", "text", "table", "style")
    )
    content = f"<office:automatic-styles>{styles}</office:automatic-styles>"
    content += f"<office:body><office:{kind}>{body}</office:{kind}></office:body>"
    document = f"<office:document-content {spaces}>{content}</office:document-content>"
    return zip_of({"mimetype": f"application/vnd.oasis.opendocument.{kind}", "content.xml": document})


def ods_table(rows):
    cell = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
    lines = "".join(f"<table:table-row>{''.join(map(cell.format, row))}</table:table-row>" for row in rows)
    return odf("spreadsheet", f'<table:table table:name="S">{lines}</table:table>')


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv", "Name,Holiday,Sick\nAda Moss,25,\nBen Reed,,4\n"),
        ("a.csv", 'sep=;\r\n\r\n;"Name";Holiday;Sick;\r\n;Ada Moss;25;;\r\n;;;;\r\n;Ben Reed;;4;'.encode("utf-16")),
        ("a.md", "Name | Holiday | Sick\n---|--:|---\nAda Moss | 25 |\nBen Reed | | 4"),
        ("a.html", "<table><tr><th>Name<th>Holiday<th>Sick<tr><td>Ada Moss<td>25<td><tr><td><b>Ben</b> Reed<td><td>4"),
        ("a.docx", docx_of(office_table(STAFF))),
        ("a.xlsx", workbook_of({"S": [["Name", "Holiday", "Sick"], ["Ada Moss", 25], ["Ben Reed", None, 4]]})),
        ("a.ods", ods_table(STAFF)),
        (
            "a.pdf",
            laid_out([(72 + 120 * x, 300 + 16 * y, cell) for y, row in enumerate(STAFF) for x, cell in enumerate(row)]),
        ),
    ],
    ids=lambda value: value if str(value).startswith("a.") else "",
)
def test_a_table_reads_the_same_in_every_format(read, name, content):
    assert read(content, name) == [STAFF_TABLE]


@pytest.mark.parametrize(
    "content",
    [
        "<html><nav hidden style=display:none><a hidden>Menu</a></nav>"
        "<p>Pay <del>20</del><ins>15</ins> for 10<sup>6</sup><i style='display: none'>SECRET</i>",
        docx_of(
            f"<p>{run('Pay ')}{run('20', '<strike/>')}{run('15 for 10')}"
            + run("6", '<vertAlign w:val="superscript"/>')
            + f"{run('SECRET', '<vanish/>')}</p>"
        ),
        "<html><style>p{margin:0}.c1,.c4{color:red;text-decoration:line-through}.gone a{vertical-align:super}</style>"
        "<p><span class=gone>Pay </span><span class='c0 c4'>20</span>15 for 10"
        "<span style='vertical-align:super'>6</span>",
        zip_of(
            {
                "META-INF/container.xml": '<c><rootfile full-path="book.opf"/></c>',
                "book.opf": '<package><item id="a" href="a.xhtml"/><itemref idref="a"/></package>',
                "a.xhtml": '<html><p>Pay <span class="a">20</span>15 for 10<span class="b">6</span></p></html>',
                "looks.css": "/* a, b */ .a { text-decoration: line-through } span.b { vertical-align: super }",
            }
        ),
        rb"{\rtf1\ansi Pay {\strike 20}15 for 10{\super 6}{\v SECRET}}",
        b"{\\rtf1\\ansi Pay {\\strike\\loch\n20}15 for 10{\\loch\\super\\loch\n6}}",
        odf(
            "text",
            "<text:p>Pay {0}S{1}20{2}15 for 10{0}U{1}6{2}{0}H{1}SECRET{2}</text:p>".format(
                '<text:span text:style-name="', '">', "</text:span>"
            ),
            "".join(
                f'<style:style style:name="{name}" style:family="text"><style:text-properties {look}/></style:style>'
                for name, look in [
                    ("S", 'style:text-line-through-style="solid"'),
                    ("U", 'style:text-position="super 58%"'),
                    ("H", 'text:display="none"'),
                ]
            ),
        ),
    ],
    ids=["html", "docx", "styled html", "epub", "rtf", "rtf with line ends", "odt"],
)
def test_struck_raised_and_hidden_text(read, content):
    assert [" ".join(text.split()) for text in read(content)] == ["Pay ~~20~~ 15 for 10^6"]


def test_comments_in_other_documents_are_set_apart_or_named(read):
    comment = (
        '<office:annotation office:name="a"><dc:creator>Ann</dc:creator><dc:date>2026-01-02T03:04:05</dc:date>'
        "<text:p>Ask <text:span>B</text:span>&amp;B</text:p><text:p>today</text:p></office:annotation>"
    )
    [passage] = read(odf("text", f"<text:p>The rent is 950{comment} a month.</text:p>"))
    assert passage.split("\n\n") == ["The rent is 950 a month.", "Comment by Ann: Ask B&B today"]
    assert read(rb"{\rtf1\ansi The rent is 950{\*\annotation Ask} a month.}") == ["The rent is 950 a month."]
    assert read.warnings == "Its comments were not read."


def test_a_text_box_is_set_apart_from_the_words_before_it(read):
    box = f"<r><pict><txbxContent><p>{run('4417')}</p></txbxContent></pict></r>"
    assert read(docx_of(f"<p>{run('Room 12')}{box}</p>")) == ["Room 12\n4417"]


def test_what_a_workbook_hides_is_left_out_and_named(read):
    book = openpyxl.Workbook()
    for row in [*STAFF, ["SECRET", "1", "2"]]:
        book.active.append(row)
    book.active.row_dimensions[len(STAFF) + 1].hidden = True
    book.save(saved_book := io.BytesIO())
    assert (read(saved_book.getvalue()), read.warnings) == ([STAFF_TABLE], HIDDEN_CELLS)
    cell = '<table:table-row><table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
    sheet = (
        '<table:table table:name="{0}" table:style-name="{0}">'
        + cell.format("{0}")
        + "</table:table-row></table:table>"
    )
    style = '<style:style style:name="SECRET"><style:table-properties table:display="false"/></style:style>'
    [passage] = read(odf("spreadsheet", sheet.format("SECRET") + sheet.format("Shown"), style))
    assert ("Shown" in passage, "SECRET" in passage, read.warnings) == (True, False, HIDDEN_SHEETS)


@pytest.mark.slow
def test_word_headings_numbers_formulas_comments_and_scans(read):
    item = '<p><pPr><numPr><ilvl w:val="{}"/><numId w:val="1"/></numPr></pPr><r><t>{}</t></r></p>'.format
    level = '<lvl ilvl="{}"><numFmt val="{}"/><lvlText val="{}"/></lvl>'.format
    body = (
        f'<p><pPr><pStyle w:val="Titel1"/></pPr>{run("Lease")}</p>'
        f"{item(0, 'Rent')}{item(1, 'Monthly')}{item(0, 'Share')}"
        f'<p><f><num>{run("1")}</num><den>{run("2")}</den></f><commentReference w:id="0"/><blip embed="scan"/></p>'
    )
    levels = level(0, "decimal", "%1.") + level(1, "lowerLetter", "%1(%2)")
    parts = {
        "word/document.xml": f'<document xmlns:w="{WORD}">{body}</document>',
        "word/styles.xml": '<s><style styleId="Titel1"><name val="heading 1"/></style></s>',
        "word/numbering.xml": f'<n><abstractNum abstractNumId="0">{levels}</abstractNum>'
        '<num numId="1"><abstractNumId val="0"/></num></n>',
        "word/comments.xml": f'<c><comment id="0" author="Ann"><p>{run("Ask.")}</p></comment></c>',
        "word/_rels/document.xml.rels": links(scan="media/a.png"),
        "word/media/a.png": saved(picture_of(SIGN)),
    }
    expected = ["Lease", "1. Rent", "1(a) Monthly", "2. Share", "1/2", "Comment by Ann: Ask.", SIGN]
    assert read(zip_of(parts)) == ["\n\n".join(expected)]


def test_slides_come_in_their_order_with_titles_and_notes(read):
    def slide(title, rest):
        return f'<sld><sp><ph type="title"/><p>{run(title)}</p></sp>{rest}</sld>'

    parts = {
        "ppt/presentation.xml": f'<p {LINKS}><sldIdLst><sldId id="9" r:id="b"/><sldId id="8" r:id="a"/></sldIdLst></p>',
        "ppt/_rels/presentation.xml.rels": links(a="slides/1.xml", b="slides/2.xml"),
        "ppt/slides/1.xml": slide("Staff", office_table(STAFF)),
        "ppt/slides/2.xml": slide("Aims", f"<sp><p>{run('Grow')}</p></sp>"),
        "ppt/slides/_rels/2.xml.rels": links(n="../notesSlides/1.xml"),
        "ppt/notesSlides/1.xml": f"<n><sp><p>{run('Smile.')}</p></sp></n>",
    }
    assert read(zip_of(parts)) == ["Aims\n\nGrow\n\nNotes: Smile.", f"Staff\n\n{STAFF_TABLE}"]
    assert [passage.start.place["slide"] for passage in read.last] == [1, 2]


def test_a_workbook_names_its_sheets_and_what_it_could_not_read(read):
    content = workbook_of(
        {
            "Due": [["Plan"], [], ["what", "when"], ["boiler", datetime.date(2026, 5, 4)]],
            "Sums": [["a", "b"], [1, "=1+1"]],
        }
    )
    assert read(content)[0] == "Due\n\nPlan\n\n| what | when |\n|-|-|\n| boiler | 2026-05-04 |"
    assert ([each.start.place["sheet"] for each in read.last], "no saved result" in read.warnings) == (
        ["Due", "Sums"],
        True,
    )


def test_a_book_is_read_in_the_order_of_its_spine(read):
    items = '<item id="a" href="a.xhtml"/><item id="b" href="b%20c.xhtml"/><itemref idref="b"/><itemref idref="a"/>'
    parts = {
        "META-INF/container.xml": '<c><rootfile full-path="OPS/book.opf"/></c>',
        "OPS/book.opf": f"<package><title>Tales</title>{items}</package>",
        "OPS/a.xhtml": "<html><title/><h1>Two</h1><p>The end.</p></html>",
        "OPS/b c.xhtml": "<html><title>b</title><h1>One</h1><ol start=3><li><p>The start.</ol></html>",
    }
    assert read(zip_of(parts)) == ["Tales > One\n\n3. The start.", "Tales > Two\n\nThe end."]


def test_pdf_columns_hyphens_marks_headings_and_running_headers(read):
    left = [
        "The boiler in the cellar has its main-",
        "tenance every May from a well-",
        "known firm with the code PX-",
        "AB4471 on it.",
    ]
    right = [
        "The ferry to the island leaves from",
        "pier nine at noon on all weekdays",
        "and it returns before the sun sets.",
    ]
    columns = [(x, 200 + 14 * y, line) for x, lines in ((60, left), (320, right)) for y, line in enumerate(lines)]
    fine = [
        (60, 300, "The fine is 500"),
        (132.5, 296, "1", 7),
        (140, 300, "pounds, and the notice period for anyone is"),
    ]
    pages = [
        [(60, 150, "Rules", 18), *columns, *fine],
        [(60, 150, "ninety days. Lunch is free for all of the staff here.")],
    ]
    content = laid_out(
        *([(60, 40, "ACME Handbook"), *page, (280, 810, f"Page {n} of 2")] for n, page in enumerate(pages, 1))
    )
    assert [part for text in read(content) for part in text.split("\n\n") if part != "Rules"] == [
        "The boiler in the cellar has its maintenance every May from a well-known firm with the code PX-AB4471 on it.",
        " ".join(right),
        "The fine is 500 [1] pounds, and the notice period for anyone is ninety days.",
        "ACME Handbook",
        "Lunch is free for all of the staff here.",
    ]
    assert {tuple(passage.headings) for passage in read.last} == {("Rules",)}


def test_a_pdfs_form_values_and_notes(read):
    text = "BT /F 11 Tf 72 700 Td (Please fill in every one of the fields on this form.) Tj"
    text += " 0 -30 Td (Policy number:) Tj ET"
    objects = [
        "<</Type/Catalog/Pages 2 0 R/AcroForm<</Fields[5 0 R]>>>>",
        "<</Type/Pages/Kids[3 0 R]/Count 1>>",
        "<</Type/Page/Parent 2 0 R/MediaBox[0 0 600 800]/Contents 4 0 R/Annots[5 0 R 6 0 R]"
        "/Resources<</Font<</F<</Type/Font/Subtype/Type1/BaseFont/Helvetica>>>>>>>>",
        f"<</Length {len(text)}>>stream\n{text}\nendstream",
        "<</Subtype/Widget/FT/Tx/T(policy)/V(PX-448812)/Rect[220 665 400 683]>>",
        "<</Subtype/Text/Contents(Ask about pets)/Rect[0 0 9 9]>>",
    ]
    numbered = "".join(f"{number} 0 obj\n{each}\nendobj\n" for number, each in enumerate(objects, 1))
    assert read(f"%PDF-1.4\n{numbered}trailer<</Root 1 0 R>>")[0].endswith(
        "Policy number: PX-448812\n\nNote: Ask about pets"
    )


@pytest.mark.slow
def test_a_scan_beside_plenty_of_typed_text_is_read_once(read):
    pdf = FPDF()
    pdf.add_page()
    pdf.set_font("helvetica", size=11)
    pdf.multi_cell(0, 6, "This copy is subject to the terms of the archive. " * 12, new_x="LMARGIN")
    pdf.image(picture_of(SIGN), w=150)
    text = " ".join(read(bytes(pdf.output())))
    assert (text.count("subject to"), text.count(SIGN)) == (12, 1)


@pytest.mark.parametrize("kind", ["BMP", "GIF", "AVIF"])
@pytest.mark.slow
def test_more_kinds_of_picture(read, kind):
    assert read(saved(picture_of(SIGN), kind)) == [SIGN]


def test_mail_is_decoded_and_its_attachments_are_read_or_named(read):
    mail = EmailMessage()
    for name, value in {
        "From": "ann@example.org",
        "Subject": "Réunion",
        "Date": "Wed, 04 Mar 2026 10:00:00 +0100",
    }.items():
        mail[name] = value
    mail.set_content("See the page.")
    mail.add_alternative("<p>The café opens at €nine.</p>", subtype="html", cte="base64", charset="cp1252")
    mail.add_attachment(docx_of(office_table(STAFF)), "application", "octet-stream", filename="staff.docx")
    mail.add_attachment(bytes(range(256)), "application", "octet-stream", filename="data.bin")
    assert read(mail.as_bytes()) == [
        "Réunion\n\nFrom: ann@example.org\nDate: Wed, 04 Mar 2026 10:00:00 +0100\n\nThe café opens at €nine.",
        f"Réunion > staff.docx\n\n{STAFF_TABLE}",
    ]
    assert (read.last[1].start.occurred_at, "data.bin: It is binary" in read.warnings) == (
        "2026-03-04T10:00:00+01:00",
        True,
    )


NOTEBOOK = {
    "nbformat": 4,
    "cells": [
        {"cell_type": "markdown", "source": ["# Fit\n", "A line."]},
        {"cell_type": "code", "source": "plot()", "outputs": [{"data": {"image/png": "aB1" * 900}}, {"text": ["0.9"]}]},
    ],
}
CUES = "1\n00:01:05,000 --> 00:01:06,000\n<i>so the boiler</i>\n\n"
CUES += "2\n00:01:06,000 --> 00:01:07,000\nso the boiler\nis old\n"


@pytest.mark.parametrize(
    ("name", "content", "expected"),
    [
        ("a.ipynb", json.dumps(NOTEBOOK), "Fit\n\nA line.\n\nplot()\n\n0.9"),
        ("a.json", json.dumps({"note": "Привет", "at": {"tags": ["a", 1]}}), "note: Привет\n\nat.tags: a, 1"),
        ("a.jsonl", '{"price": 1.50}\n{"price": null}', "price: 1.50\n\nprice: null"),
        ("a.srt", CUES, "so the boiler is old"),
        ("a.srt", CUES.replace("\n", " \r\n"), "so the boiler is old"),
        ("a.md", f"Look.\n\n![a cat](data:image/png;base64,{'aB1' * 900})", "Look.\n\n![a cat]()"),
        ("a.svelte", "<script>\n  let a = 1;\n</script>", "<script>\n  let a = 1;\n</script>"),
        ("a.py", "# Not a heading\nx = 1", "# Not a heading\nx = 1"),
        ("a.mhtml", "Content-Type: text/html\nContent-Transfer-Encoding: quoted-printable\n\n<p>caf=C3=A9", "café"),
    ],
    ids=lambda value: value if value.startswith("a.") else "",
)
def test_kinds_of_text(read, name, content, expected):
    assert read(content, name) == [expected]


def test_binary_data_after_a_start_in_text_is_refused(read):
    with pytest.raises(Unreadable, match="binary"):
        read(b"header " * 1000 + bytes(range(128)) * 500)


def test_mail_that_an_editor_saved_again(read):
    assert read("Subject: Hi\rContent-Transfer-Encoding: base64\r\rQm9keQ==".encode("utf-16"), "a.eml") == [
        "Hi\n\nBody"
    ]


def test_a_header_of_two_rows_names_each_column_with_its_group(read):
    assert read("```csv\nWho,,Days,\nname,city,off,sick\nAda,Oslo,25,4\n```\n", "a.csv") == [
        "| Who name | Who city | Days off | Days sick |\n|-|-|-|-|\n| Ada | Oslo | 25 | 4 |"
    ]
