"""A request's way through a web worker, as an RSGI application: receive, wait for a turn, run, reply."""

import asyncio

from django.conf import settings
from granian.rsgi import HTTPProtocol, ProtocolClosed, Scope

from apps.protocol.errors import EngramError
from engram_site.http.front.bodies import receive_body
from engram_site.http.front.environ import Environ, caller_of, environ_of
from engram_site.http.front.replies import Application, SpooledReply, reply_to, send_spooled
from engram_site.http.front.sockets import drop_clients_that_stop_reading
from engram_site.http.front.spool import Spool
from engram_site.http.front.threads import Threads
from engram_site.http.front.turns import Caller, Turns
from engram_site.http.middleware import REFUSAL

PROBES = {"/ready", "/health"}


class Lane:
    """A set of threads, and the queue for them."""

    def __init__(self, threads: int, share: int) -> None:
        self.threads = Threads()
        self.turns = Turns(threads, share)


class Front:
    """The RSGI application that lends a thread to a WSGI application for each whole request."""

    def __init__(self, application: Application) -> None:
        self.application = application
        threads = settings.ENGRAM_WEB_THREADS
        # A caller that held every pooled connection would stop the others as surely as one that held every thread.
        scarcest = min(threads, settings.ENGRAM_DB_POOL_SIZE or threads)
        self.main_lane = Lane(threads, share=max(1, scarcest - 1))
        self.probe_lane = Lane(1, share=1)
        self.spool = Spool(settings.ENGRAM_MAX_SPOOLED_BYTES)
        self.has_tuned_sockets = False

    async def __rsgi__(self, scope: Scope, protocol: HTTPProtocol) -> None:
        if not self.has_tuned_sockets:
            # Granian opens its socket after every start-up hook has run.
            drop_clients_that_stop_reading(settings.ENGRAM_PORT, settings.ENGRAM_CLIENT_TIMEOUT_SECS)
            self.has_tuned_sockets = True
        environ = environ_of(scope)
        try:
            await self.serve(environ, protocol)
        except EngramError as refusal:
            # Django sends the refusal, so that it has the route's error shape, a request id and a place in the metrics.
            # No view runs, so nothing waits.
            environ[REFUSAL] = refusal
            reply_to(self.application, environ, protocol)
        except ProtocolClosed:
            protocol.response_empty(400, [])

    async def serve(self, environ: Environ, protocol: HTTPProtocol) -> None:
        """Receive the body, run the request and send its reply."""
        caller = caller_of(environ)
        with self.spool.claim(caller.address) as claim:
            try:
                await receive_body(environ, protocol, claim)
                spooled = await self.run(caller, environ, protocol)
            finally:
                environ["wsgi.input"].close()
        if spooled is not None:
            with self.spool.claim(caller.address) as claim:
                await send_spooled(spooled, protocol, claim)

    async def run(self, caller: Caller, environ: Environ, protocol: HTTPProtocol) -> SpooledReply | None:
        """Wait for the caller's turn, then answer on a thread. Return the reply only if it is still to be sent."""
        lane = self.probe_lane if environ["PATH_INFO"] in PROBES else self.main_lane
        turn = lane.turns.ask(caller)
        if turn is not None:
            await _wait_unless_gone(turn, protocol)
            if not turn.done():
                lane.turns.withdraw(caller, turn)
                raise ProtocolClosed
        try:
            return await lane.threads.run(lambda: reply_to(self.application, environ, protocol))
        finally:
            lane.turns.finish(caller)


async def _wait_unless_gone(turn: asyncio.Future[None], protocol: HTTPProtocol) -> None:
    gone = asyncio.create_task(_wait_for_disconnect(protocol))
    await asyncio.wait([turn, gone], return_when=asyncio.FIRST_COMPLETED)
    gone.cancel()


async def _wait_for_disconnect(protocol: HTTPProtocol) -> None:
    await protocol.client_disconnect()
