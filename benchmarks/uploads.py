"""What a text PDF and a workbook cost beyond embedding their passages, and how that grows with their size."""

import argparse
import io
import tempfile
import textwrap
import time
from pathlib import Path

import httpx
import openpyxl
from fpdf import FPDF

from apps.common.terminal import render_table
from apps.embedding.encoder import encoder
from benchmarks.processes import watching_memory
from benchmarks.wordnet import read_passages
from engram_site.processes.local_node import LocalNode

SENTENCES_PER_PARAGRAPH = 10
PARAGRAPHS_PER_PAGE = 3
ROWS_PER_PAGE = 20


def pdf_of(sentences: list[str], pages: int) -> bytes:
    pdf = FPDF()
    pdf.set_font("helvetica", size=10)
    for _ in range(pages):
        pdf.add_page()
        for _ in range(PARAGRAPHS_PER_PAGE):
            paragraph = " ".join(f"{sentences.pop().capitalize()}." for _ in range(SENTENCES_PER_PARAGRAPH))
            for line in textwrap.wrap(paragraph, 110):
                pdf.cell(text=line, new_x="LMARGIN", new_y="NEXT")
    return bytes(pdf.output())


def finished_upload(client: httpx.Client, content: bytes, name: str, **fields: str) -> dict[str, object]:
    """Upload a file, and return the upload once it is done or has failed, or else the refusal."""
    reply = client.post("/v1/uploads", files={"file": (name, content)}, data=fields)
    if reply.status_code != 202:
        return {"status": "refused", "error": reply.json()["detail"]}
    # The list is polled, because it leaves out the CIDs and so costs the same for any file.
    while True:
        latest = client.get("/v1/uploads", params={"limit": 1, **fields}).json()["uploads"][0]
        if latest["status"] in ("done", "failed"):
            return latest
        time.sleep(0.2)


def workbook_of(sentences: list[str], pages: int) -> bytes:
    """Return a workbook with about as much text as a PDF of that many pages."""
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("Terms")
    sheet.append(["Number", "Meaning", "Length"])
    for number in range(pages * ROWS_PER_PAGE):
        text = sentences.pop()
        sheet.append([number, text, len(text)])
    output = io.BytesIO()
    book.save(output)
    return output.getvalue()


def measure(node: LocalNode, client: httpx.Client, content: bytes, space: str) -> tuple[int, float, float, float]:
    """Upload a file. Return its passages' count, the seconds to upload and to only embed them, and the peak MB."""
    with watching_memory(node, "--queues=uploads", "readers.child") as samples:
        started = time.perf_counter()
        assert finished_upload(client, content, "file", namespace=space)["status"] == "done"
        took = time.perf_counter() - started
    texts: list[str] = []
    while True:
        records = client.post("/list", json={"namespace": space, "limit": 500, "offset": len(texts)}).json()["records"]
        if not records:
            break
        texts += [record["text"] for record in records]
    model = encoder()
    started = time.perf_counter()
    model.embed(texts)
    return len(texts), took, time.perf_counter() - started, max(samples)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("wordnet", type=Path, help="the folder that holds passages.jsonl.gz")
    parser.add_argument("--pages", type=int, default=50, help="of the smaller file; the larger has ten times as many")
    options = parser.parse_args()
    sentences = [passage["text"] for passage in read_passages(options.wordnet, 600 * options.pages)]
    rows = []
    with tempfile.TemporaryDirectory() as folder, LocalNode(Path(folder)) as node:
        headers = {"Authorization": f"Bearer {node.manage('create_key').stdout.strip()}"}
        client = httpx.Client(base_url=node.url, headers=headers, timeout=600)
        finished_upload(client, pdf_of(sentences, 5), "warm-up.pdf")
        for kind, make in {"PDF": pdf_of, "Workbook": workbook_of}.items():
            small, large = (
                measure(node, client, make(sentences, pages), f"{kind}-{pages}")
                for pages in (options.pages, 10 * options.pages)
            )
            for passages, took, bare, peak in (small, large):
                rows.append(
                    [
                        kind,
                        passages,
                        f"{took:.1f}",
                        f"{bare:.1f}",
                        f"{took / bare:.2f}",
                        f"{took / small[1]:.1f}",
                        f"{peak:.0f}",
                    ]
                )
    print(
        render_table(
            ["File", "Passages", "Upload s", "Embedding s", "Ratio (<= 1.5)", "Growth (<= 11)", "Peak MB"], rows
        )
    )


if __name__ == "__main__":
    main()
