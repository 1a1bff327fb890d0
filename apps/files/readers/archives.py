"""The ZIP files and XML that office documents are made of."""

import posixpath
import sys
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import unquote
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from apps.files.readers.base import Job, Unreadable

MAX_DEPTH = 200
MAX_TAG_MB = 32


@contextmanager
def opened_archive(job: Job) -> Iterator[zipfile.ZipFile]:
    """Open the job's file as a ZIP. An error from damaged content inside the block becomes Unreadable."""
    try:
        with zipfile.ZipFile(job.path) as archive:
            # zipfile never yields more than an entry declares, so the declared sizes can be trusted.
            size = sum(entry.file_size for entry in archive.infolist())
            if size > job.max_unpacked_bytes:
                raise Unreadable(
                    f"It unpacks to {size:,} bytes, and the limit is {job.max_unpacked_bytes:,} "
                    "(ENGRAM_MAX_DOCX_BYTES).",
                    code="too_large_unpacked",
                )
            yield archive
    except (
        zipfile.BadZipFile,
        zlib.error,
        expat.ExpatError,
        EOFError,
        RuntimeError,
        OSError,
        LookupError,
        ValueError,
    ) as error:
        raise Unreadable(f"The file is damaged or cut short ({error}).") from error


def _refuse_doctype(*declaration: object) -> None:
    raise Unreadable("The document's XML declares a DOCTYPE, which no word processor writes.")


def read_xml(archive: zipfile.ZipFile, name: str) -> Element:
    """Parse one part of the archive as XML.

    Tags and attributes get their local names, which cover both the transitional and the strict namespaces. A
    relationship's id is `r:id`.
    """
    tree = TreeBuilder()
    depth = 0

    def local_name(name: str) -> str:
        return "r:id" if name.endswith("relationships id") else name.rpartition(" ")[2]

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        depth += 1
        if depth > MAX_DEPTH:
            raise Unreadable(f"The document's XML is nested more than {MAX_DEPTH} levels deep.")
        tree.start(sys.intern(local_name(tag)), {local_name(key): value for key, value in attributes.items()})

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1
        tree.end(local_name(tag))

    parser = expat.ParserCreate(namespace_separator=" ")
    parser.buffer_text = True
    parser.StartElementHandler = start
    parser.EndElementHandler = end
    parser.CharacterDataHandler = tree.data
    parser.StartDoctypeDeclHandler = _refuse_doctype
    with archive.open(name) as part:
        while block := part.read(2**20):
            parser.Parse(block)
            # Expat scans an unfinished tag again from its start with each block.
            if part.tell() - parser.CurrentByteIndex > MAX_TAG_MB * 2**20:
                raise Unreadable(f"The document's XML has a tag of more than {MAX_TAG_MB} MB.")
        parser.Parse(b"", True)
    return tree.close()


def read_optional_xml(archive: zipfile.ZipFile, name: str) -> Element:
    """Parse a part as XML, or return an empty element if the archive lacks it."""
    return read_xml(archive, name) if name in archive.NameToInfo else Element("absent")


def resolve_link(source: str, target: str) -> str:
    """Return the name of the part that a link in the part `source` leads to."""
    return posixpath.normpath(posixpath.join(posixpath.dirname(source), unquote(target))).lstrip("/")


def linked_parts(archive: zipfile.ZipFile, name: str) -> dict[str, str]:
    """Return the parts that a part links to, by relationship id. Links that lead out of the file are never followed."""
    folder, file = posixpath.split(name)
    links = {
        link.get("Id", ""): resolve_link(name, link.get("Target", ""))
        for link in read_optional_xml(archive, f"{folder}/_rels/{file}.rels")
    }
    return {link: part for link, part in links.items() if part in archive.NameToInfo}
