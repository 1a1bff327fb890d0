"""The stated baseline, built the way the reference miner works: sentence-transformers and FAISS HNSW behind aiohttp.

Run as a script: `baseline.py PORT MODEL_FOLDER VECTORS.npy`.
"""

import sys

import faiss
import numpy as np
from aiohttp import web
from sentence_transformers import SentenceTransformer

M = 16
EF_CONSTRUCTION = 200
EF_SEARCH = 64


def main(port: str, model_folder: str, vectors_path: str) -> None:
    model = SentenceTransformer(model_folder, device="cpu", local_files_only=True)
    vectors = np.load(vectors_path)
    index = faiss.IndexHNSWFlat(vectors.shape[1], M, faiss.METRIC_INNER_PRODUCT)
    index.hnsw.efConstruction = EF_CONSTRUCTION
    index.hnsw.efSearch = EF_SEARCH
    index.add(vectors)

    async def query(request: web.Request) -> web.Response:
        body = await request.json()
        vector = body.get("query_vector") or model.encode(body["query_text"], show_progress_bar=False)
        scores, rows = index.search(np.array([vector], np.float32), 10)
        hits = zip(scores[0].tolist(), rows[0].tolist(), strict=True)
        return web.json_response({"results": [{"score": score, "metadata": {"row": row}} for score, row in hits]})

    app = web.Application()
    app.router.add_post("/QuerySynapse", query)
    web.run_app(app, host="127.0.0.1", port=int(port), print=None, access_log=None)


if __name__ == "__main__":
    main(*sys.argv[1:])
