"""Every limit: a tenth of it, just under it and far over it, with the time and memory that each takes."""

import io
import json
import tempfile
import time
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import httpx
from django.conf import settings
from fpdf import FPDF
from PIL import Image

from apps.common.terminal import render_table
from benchmarks.large_checkpoint import judged_alone
from benchmarks.odd_shapes import growth_table
from benchmarks.processes import watching_memory
from benchmarks.uploads import finished_upload
from engram_site.processes.local_node import LocalNode

SHARES = {"a tenth": 0.1, "just under": 0.999, "far over": 5}
CAP_SECS = 300
CAP_MB = 3072


def body_of(size: int) -> bytes:
    return b'{"query_text":"x","unused":[' + b"1," * ((size - 40) // 2) + b"1]}"


def nested(depth: int) -> bytes:
    return b'{"text":"x","metadata":{"k":' + b"[" * (depth - 2) + b"]" * (depth - 2) + b"}}"


def batch_of(count: int) -> bytes:
    return json.dumps({"items": [{"text": f"Item {n} of a batch of {count}."} for n in range(count)]}).encode()


def pdf_with(pages: int) -> bytes:
    pdf = FPDF()
    pdf.set_font("helvetica")
    for page in range(pages):
        pdf.add_page()
        pdf.cell(text=f"This is the one line on page {page} of {pages}, a long report.")
    return bytes(pdf.output())


def picture_with(pixels: int) -> bytes:
    output = io.BytesIO()
    Image.new("1", (10_000, pixels // 10_000), 1).save(output, "PNG")
    return output.getvalue()


def file_of(size: int) -> bytes:
    return b"<html><p>Some words.</p>" + b"<!-- padding -->" * ((size - 24) // 16)


def docx_with(unpacked: int) -> bytes:
    output = io.BytesIO()
    with (
        zipfile.ZipFile(output, "w", zipfile.ZIP_DEFLATED) as archive,
        archive.open("word/document.xml", "w") as part,
    ):
        part.write(b"<document><p><t>Some words.</t></p>")
        for _ in range((unpacked - 100) // 32_000):
            part.write(b'<p><pPr><jc val="l"/></pPr></p> ' * 1000)
        part.write(b"</document>")
    return output.getvalue()


def main() -> None:
    def posted(path: str) -> Callable[[bytes], Any]:
        def send(body: bytes) -> Any:
            reply = client.post(path, content=body).json()
            return reply.get("error") or reply.get("detail")

        return send

    def uploaded(content: bytes) -> Any:
        return finished_upload(client, content, "file")["error"]

    cases: list[tuple[str, float, Callable[[int], bytes], Callable[[bytes], Any]]] = [
        ("ENGRAM_MAX_BODY_BYTES", 1, body_of, posted("/QuerySynapse")),
        ("ENGRAM_MAX_JSON_DEPTH", 1, nested, posted("/IngestSynapse")),
        ("ENGRAM_MAX_BATCH_ITEMS", 1, batch_of, posted("/v1/memories")),
        ("ENGRAM_MAX_UPLOAD_BYTES", 1, file_of, uploaded),
        ("ENGRAM_MAX_PAGES", 1, pdf_with, uploaded),
        ("ENGRAM_MAX_MEGAPIXELS", 10**6, picture_with, uploaded),
        ("ENGRAM_MAX_DOCX_BYTES", 1, docx_with, uploaded),
    ]
    results = []
    with tempfile.TemporaryDirectory() as folder, LocalNode(Path(folder)) as node:
        headers = {"Authorization": f"Bearer {node.manage('create_key').stdout.strip()}"}
        client = httpx.Client(base_url=node.url, headers=headers, timeout=CAP_SECS)
        uploaded(b"Warming up.")
        for name, unit, make, send in cases:
            for size, share in SHARES.items():
                content = make(int(getattr(settings, name) * unit * share))
                with watching_memory(node, "granian", "--queues=uploads", "readers.child") as samples:
                    started = time.perf_counter()
                    error = send(content)
                    took = time.perf_counter() - started
                    time.sleep(0.4)
                results.append((name, size, error, took, max(samples)))
    for size, share in SHARES.items():
        results.append(
            ("ENGRAM_MAX_CHECKPOINT_BYTES", size, *judged_alone(int(settings.ENGRAM_MAX_CHECKPOINT_BYTES * share)))
        )
    rows = [
        [name, size, "refused" if error else "accepted", f"{took:.2f}", f"{peak:.0f}"]
        for name, size, error, took, peak in results
    ]
    print(render_table(["Limit", "Size", "Outcome", "Seconds", "Peak MB"], rows))
    print()
    print(growth_table())
    for name, size, error, took, peak in results:
        # Far over a limit, the refusal must name it. Under the limit, there must be none.
        is_right = (name in (error or "")) if size == "far over" else not error
        if not is_right or took > CAP_SECS or peak > CAP_MB:
            raise SystemExit(f"{name}, {size}: {error or 'accepted'} after {took:.0f} s, at {peak:.0f} MB")


if __name__ == "__main__":
    main()
