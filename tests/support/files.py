"""Small files, made on the spot."""

import io
import zipfile

from fpdf import FPDF
from PIL import Image, ImageDraw, ImageFont

WORD = "http://schemas.openxmlformats.org/wordprocessingml/2006/main"


def pdf_of(pages, **encryption):
    """Each page is a text or a picture."""
    pdf = FPDF()
    if encryption:
        pdf.set_encryption(**encryption)
    pdf.set_compression(False)
    pdf.set_font("helvetica", size=11)
    for page in pages:
        pdf.add_page()
        pdf.multi_cell(0, 6, page) if isinstance(page, str) else pdf.image(page, w=180)
    return bytes(pdf.output())


def docx_of(body, prolog=""):
    output = io.BytesIO()
    with zipfile.ZipFile(output, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("word/document.xml", f'{prolog}<document xmlns="{WORD}" xmlns:w="{WORD}">{body}</document>')
    return output.getvalue()


def picture_of(text, mode="RGB", ground="white", ink="black"):
    picture = Image.new(mode, (600, 400), ground)
    ImageDraw.Draw(picture).multiline_text((30, 30), text, ink, ImageFont.load_default(36), spacing=24)
    return picture


def saved(picture, file_format="PNG", orientation=None, **options):
    if orientation is not None:
        options["exif"] = Image.Exif()
        options["exif"][0x0112] = orientation
    picture.save(output := io.BytesIO(), file_format, **options)
    return output.getvalue()
