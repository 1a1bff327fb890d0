"""The two clients. They have the same operations, and differ only in how they send and wait."""

import asyncio
import time
from contextlib import aclosing, closing
from functools import cached_property
from typing import IO, Self

import httpx

from engram_client.async_operations import AsyncOperations
from engram_client.operations import Operations


class Engram(Operations):
    """A client for one node and one namespace. Use it in a `with` block, or call `close` when it is done."""

    @cached_property
    def http(self) -> httpx.Client:
        """The HTTP client that sends the requests. Assign your own for a proxy or a certificate."""
        # Past its limit on idle connections, httpx's pool can close one that another thread has just taken.
        return httpx.Client(limits=httpx.Limits(max_connections=None, max_keepalive_connections=None))

    def close(self) -> None:
        """Close the connections to the node. The client cannot be used afterwards."""
        if self._owns_connections:
            self.http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _send(self, request: httpx.Request) -> httpx.Response:
        return self.http.send(request)

    def _download(self, request: httpx.Request, file: IO[bytes]) -> httpx.Response:
        with closing(self.http.send(request, stream=True)) as response:
            if response.is_success:
                file.writelines(response.iter_bytes())
            else:
                response.read()
        return response

    def _sleep(self, secs: float) -> None:
        time.sleep(secs)


class AsyncEngram(AsyncOperations):
    """`Engram` for asyncio. Use it in an `async with` block, or await `aclose` when it is done."""

    @cached_property
    def http(self) -> httpx.AsyncClient:
        """The HTTP client that sends the requests. Assign your own for a proxy or a certificate."""
        return httpx.AsyncClient()

    async def aclose(self) -> None:
        """Close the connections to the node. The client cannot be used afterwards."""
        if self._owns_connections:
            await self.http.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.aclose()

    async def _send(self, request: httpx.Request) -> httpx.Response:
        return await self.http.send(request)

    async def _download(self, request: httpx.Request, file: IO[bytes]) -> httpx.Response:
        async with aclosing(await self.http.send(request, stream=True)) as response:
            if response.is_success:
                async for chunk in response.aiter_bytes():
                    file.write(chunk)
            else:
                await response.aread()
        return response

    async def _sleep(self, secs: float) -> None:
        await asyncio.sleep(secs)
