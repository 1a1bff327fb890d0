"""The processes that `serve` starts and supervises, and throwaway nodes."""
