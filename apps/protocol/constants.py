"""Constants that every node on the subnet must agree on. The tunable ones are settings."""

EMBEDDING_DIM = 384
CANONICAL_MODEL = "all-MiniLM-L6-v2"
CANONICAL_MODEL_VERSION = "v1"
MODEL_MAX_TOKENS = 256
SPEC_VERSION = 100
MAX_TOP_K = 100

# What deployed clients call the space outside every namespace.
PUBLIC_SPACE = "__public__"
