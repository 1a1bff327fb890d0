# From the project's root: docker build -f deploy/Dockerfile -t engram-node .
FROM python:3.11-slim-bookworm

ENV ENGRAM_DATA_DIR=/data ENGRAM_CACHE_DIR=/opt/engram-cache ENGRAM_HOST=0.0.0.0 PYTHONUNBUFFERED=1

COPY pyproject.toml constraints.txt README.md /src/
COPY apps /src/apps
COPY client /src/client
COPY deploy/engram_node.pth /src/deploy/
COPY engram_site /src/engram_site
COPY static /src/static
COPY templates /src/templates
RUN pip install --no-cache-dir --constraint /src/constraints.txt "/src[s3]" \
    && rm -r /src \
    && useradd --system --create-home engram \
    && install -d -o engram -m 700 /data /opt/engram-cache

USER engram
# The models are fetched and converted here, and only the converted form is kept.
# The throwaway data folder keeps a secret key out of the image.
RUN ENGRAM_DATA_DIR=/tmp/build engram-node fetch_models && rm -r /tmp/build /opt/engram-cache/hub

VOLUME /data
EXPOSE 8091
ENTRYPOINT ["engram-node"]
CMD ["serve"]
