"""Picture files: each frame turned upright and read by OCR."""

import base64
import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np
import pi_heif
from PIL import Image, ImageOps, ImageStat

from apps.files.readers.base import Block, Job, Part, Unreadable, check_page_count, progress, with_place
from apps.files.readers.ocr import MAX_SIDE, read_picture

THUMBNAIL_SIDE = 1024


@contextmanager
def opened_picture(source: str | IO[bytes]) -> Iterator[Image.Image]:
    """Open a picture. An error from damaged content inside the block becomes Unreadable."""
    Image.MAX_IMAGE_PIXELS = None  # checked for each frame, with the limit named
    pi_heif.register_heif_opener()
    try:
        with Image.open(source, formats=["PNG", "JPEG", "WEBP", "TIFF", "GIF", "BMP", "AVIF", "HEIF"]) as file:
            yield file
    except (OSError, SyntaxError, ValueError, EOFError, RuntimeError) as error:
        cause = str(error).replace(str(source), "it")
        raise Unreadable(f"The picture is damaged or cut short ({cause}).") from error


def read_pictures(job: Job) -> Iterator[Block]:
    with opened_picture(job.path) as file:
        # Only a TIFF's frames are pages. In the others they are an animation, or a preview.
        count = getattr(file, "n_frames", 1) if file.format == "TIFF" else 1
        check_page_count(count, job)
        for index in range(count):
            file.seek(index)
            yield from with_place(read_frame(file, job), page=index + 1)
            yield progress(index + 1, count)


def read_frame(file: Image.Image, job: Job) -> list[Block]:
    """Return the text of the current frame. A first frame with no text gives a thumbnail, if the job wants one."""
    picture = _upright_rgb(file, job)
    blocks = read_picture(picture, job)
    if job.wants_thumbnail and not blocks and file.tell() == 0:
        return [as_jpeg(picture)]
    return blocks


def _upright_rgb(file: Image.Image, job: Job) -> Image.Image:
    if file.width * file.height > job.max_pixels:
        raise Unreadable(
            f"It has {file.width * file.height / 1e6:.1f} megapixels, and the limit is {job.max_pixels / 1e6:g} "
            "(ENGRAM_MAX_MEGAPIXELS). Scale it down.",
            code="too_many_pixels",
        )
    file.draft(None, (MAX_SIDE, MAX_SIDE))
    picture = ImageOps.exif_transpose(file)
    if picture.mode.startswith(("I", "F")):
        # Converting would clip 16-bit grey to white instead of scaling it.
        levels = np.asarray(picture, dtype=np.float32)
        picture = Image.fromarray((levels * 255 / max(float(levels.max()), 1e-6)).astype(np.uint8))
    if not picture.has_transparency_data:
        return picture.convert("RGB")
    picture = picture.convert("RGBA")
    picture.thumbnail((MAX_SIDE, MAX_SIDE))
    alpha = picture.getchannel("A")
    is_light = bool(alpha.getbbox()) and ImageStat.Stat(picture.convert("L"), alpha).mean[0] > 200
    # Light marks on a mostly clear ground would vanish on white.
    needs_dark_ground = is_light and ImageStat.Stat(alpha).mean[0] < 128
    ground = Image.new("RGB", picture.size, "black" if needs_dark_ground else "white")
    ground.paste(picture, mask=alpha)
    return ground


def as_jpeg(picture: Image.Image) -> Block:
    """Shrink the picture to a thumbnail, and return it as a block that holds a JPEG in base64."""
    picture.thumbnail((THUMBNAIL_SIDE, THUMBNAIL_SIDE))
    output = io.BytesIO()
    picture.save(output, "JPEG")
    return Block(Part.PICTURE, base64.b64encode(output.getvalue()).decode())
