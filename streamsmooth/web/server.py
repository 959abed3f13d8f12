"""Serving the page on loopback, to this machine's own browser only."""

import asyncio
import contextlib
import logging
import re
from collections.abc import AsyncIterator
from typing import Any

from bokeh.document import Document
from bokeh.resources import Resources
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from bokeh.server.views.static_handler import StaticHandler
from tornado import httpserver, httputil, ioloop, netutil, web

from streamsmooth.errors import UserError
from streamsmooth.values.warning_limiter import logger
from streamsmooth.web.design import Design
from streamsmooth.web.listening import Listening
from streamsmooth.web.page import Page

ADDRESS = "127.0.0.1"
_HOSTS = (ADDRESS, "localhost")
# On any port, since an SSH tunnel may use another.
_OWN_HOST = re.compile(rf"({'|'.join(map(re.escape, _HOSTS))})(:\d+)?", re.IGNORECASE)
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; script-src 'self' 'unsafe-inline'; "
    "style-src 'self' 'unsafe-inline'; img-src 'self' data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
}


class _Application(BokehTornado):  # type: ignore[misc]
    def find_handler(self, request: httputil.HTTPServerRequest, **arguments: Any) -> Any:
        if _is_foreign(request.headers):
            return self.get_handler_delegate(request, web.ErrorHandler, {"status_code": 403})
        return super().find_handler(request, **arguments)

    def resources(self, absolute_url: str | bool | None = None) -> Resources:
        """Always Bokeh's own copy of its scripts, whatever the environment asks for."""
        return Resources(
            mode="server",
            root_url="/",
            path_versioner=StaticHandler.append_version,
            components=["bokeh", "bokeh-widgets", "bokeh-tables"],
        )


class _WithHeaders(web.OutputTransform):
    def transform_first_chunk(
        self, status_code: int, headers: httputil.HTTPHeaders, chunk: bytes, finishing: bool
    ) -> tuple[int, httputil.HTTPHeaders, bytes]:
        headers.update(_HEADERS)
        return status_code, headers, chunk


def _is_foreign(headers: httputil.HTTPHeaders) -> bool:
    """Whether another site is asking, by its own name for this address or from a page of its own."""
    host = headers.get("Host", "")
    embedded = headers.get("Sec-Fetch-Site") in ("cross-site", "same-site") and (
        headers.get("Sec-Fetch-Mode") != "navigate"
    )
    return embedded or not _OWN_HOST.fullmatch(host) or headers.get("Origin") not in (None, f"http://{host}")


@contextlib.asynccontextmanager
async def serving(listening: Listening, design: Design, port: int) -> AsyncIterator[str]:
    """Serve the page inside the block, and give its address. Port 0 takes a free one."""
    pages: set[asyncio.Task[None]] = set()
    loop = asyncio.get_running_loop()

    async def keep_up(page: Page) -> None:
        task: Any = asyncio.current_task()
        pages.add(task)
        task.add_done_callback(pages.discard)
        try:
            await page.run()
        except Exception:  # nothing awaits this task, so the page would freeze without a word
            logger.exception("the page has stopped; reload it")

    def open_page(document: Document) -> None:
        """From 3.10 on, Bokeh calls this in another thread."""
        running = asyncio.run_coroutine_threadsafe(keep_up(Page(document, listening, design, loop)), loop)
        document.on_session_destroyed(lambda session: running.cancel())

    for name in ("tornado.access", "bokeh"):
        logging.getLogger(name).setLevel(logging.ERROR)
    try:
        sockets = netutil.bind_sockets(port, ADDRESS)
    except OSError as error:
        raise UserError(
            f"cannot serve on port {port}: {error.strerror}; choose another with --port"
        ) from None
    application = _Application(open_page, extra_websocket_origins=_HOSTS, transforms=[_WithHeaders])
    http = httpserver.HTTPServer(application)
    http.add_sockets(sockets)
    BaseServer(ioloop.IOLoop.current(), application, http).start()
    try:
        yield f"http://{ADDRESS}:{sockets[0].getsockname()[1]}/"
    finally:
        http.stop()  # the rest ends with the loop; Bokeh 3.10's own stop trips over a page that is still open
        for task in pages:
            task.cancel()
        await asyncio.gather(*pages, return_exceptions=True)
