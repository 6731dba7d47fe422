"""What every request passes through: its token, the size of its body, and the log."""

import base64
import logging
import time
from collections.abc import Callable, Coroutine
from typing import Any, ClassVar

from fastapi import HTTPException, Request, Response
from fastapi.routing import APIRoute
from starlette.requests import ClientDisconnect
from starlette.types import Message

from design.trial.tokens import Role
from haltrial.service.failures import respond

LARGEST_BODY = 65_536  # bytes
_LOG = logging.getLogger("haltrial.service")
_HEADERS = {
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
}


def _token(request: Request) -> str:
    """Read a bearer token. A browser can only log in, so for reading it may be the password."""
    scheme, _, given = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() == "basic" and request.method == "GET":
        try:
            return base64.b64decode(given).decode().rpartition(":")[2]
        except ValueError:
            return ""
    return given.strip() if scheme.lower() == "bearer" else ""


async def _admit(request: Request, role: Role) -> None:
    found = await request.app.state.desk.role_of(_token(request))
    if found is None:
        scheme = "Basic" if "text/html" in request.headers.get("Accept", "") else "Bearer"
        challenge = {"WWW-Authenticate": f'{scheme} realm="haltrial"'}
        raise HTTPException(401, "Send a valid token, as 'Authorization: Bearer TOKEN'.", challenge)
    if found != role:
        raise HTTPException(403, f"This needs a token with the role {role!r}.")


async def _with_small_body(request: Request) -> Request:
    """Read the body up to the limit, and take it as JSON whatever it was labelled."""
    body = bytearray()
    try:
        async for chunk in request.stream():
            body += chunk
            if len(body) > LARGEST_BODY:
                raise HTTPException(413, f"A body may have {LARGEST_BODY:,} bytes at most.")
    except ClientDisconnect:
        raise HTTPException(400, "The body was cut short.") from None

    async def receive() -> Message:
        return {"type": "http.request", "body": bytes(body)}

    headers = [(b"content-type", b"application/json"), *request.scope["headers"]]
    return Request({**request.scope, "headers": headers}, receive)


class _Guarded(APIRoute):
    """The token is checked before anything else of the request is read."""

    role: ClassVar[Role]

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def guarded(request: Request) -> Response:
            began = time.perf_counter()
            try:
                await _admit(request, self.role)
                response = await handle(await _with_small_body(request))
            except Exception as error:
                response = respond(error)
            response.headers.update(_HEADERS)
            # The route's pattern is logged, never what the caller wrote.
            took = 1000 * (time.perf_counter() - began)
            _LOG.info(
                "%s %s %d %.0f ms", request.method, self.path_format, response.status_code, took
            )
            return response

        return guarded


class AppRoute(_Guarded):
    role = "app"


class ViewerRoute(_Guarded):
    role = "viewer"
