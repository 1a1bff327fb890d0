"""An HTTP client that threads can share."""

import threading

import httpx


class PoolPerThread(httpx.BaseTransport):
    """A transport that gives each thread its own connections.

    httpcore's pool hands a connection to one thread while it still counts as idle. Another thread then closes it as
    surplus, and the request fails with "Bad file descriptor" or waits until its timeout.
    """

    def __init__(self, limits):
        self.limits = limits
        self.pools = {}

    def handle_request(self, request):
        thread = threading.current_thread()
        if thread not in self.pools:
            self.pools[thread] = httpx.HTTPTransport(limits=self.limits)
        return self.pools[thread].handle_request(request)

    def close(self):
        for pool in self.pools.values():
            pool.close()


def client_for_threads(*, keep_alive=True, **options):
    """Return an `httpx.Client`. Without `keep_alive` each request has a new connection, so every worker gets some."""
    limits = httpx.Limits(max_keepalive_connections=None if keep_alive else 0)
    return httpx.Client(transport=PoolPerThread(limits), **options)
