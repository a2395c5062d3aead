"""Carries out an engine's HTTP requests."""

import httpx
import trio

from quotewire import HttpReply, HttpRequest
from quotewire_runtime._net.network import Network, describe

MAX_BODY_BYTES = 32 << 20


class HttpClient:
    def __init__(self, network: Network, api_url: str) -> None:
        # Made at start-up, since it imports and loads enough to stall a running loop.
        self._client = httpx.AsyncClient(
            verify=network.tls,
            proxy=network.proxy_for(httpx.URL(api_url).host),
            trust_env=False,
            timeout=None,
        )

    async def send(self, request: HttpRequest) -> HttpReply:
        body = bytearray()
        try:
            with trio.fail_after(request.timeout):
                async with self._client.stream(
                    request.method, request.url, headers=request.headers, content=request.body
                ) as response:
                    async for chunk in response.aiter_bytes():
                        body += chunk
                        if len(body) > MAX_BODY_BYTES:
                            return HttpReply(request.id, 0, error="the reply is too large")
        except trio.TooSlowError:
            return HttpReply(request.id, 0, error="timed out")
        except (httpx.HTTPError, httpx.InvalidURL, OSError) as error:
            return HttpReply(request.id, 0, error=describe(error))
        retry_after, location = map(response.headers.get, ("retry-after", "location"))
        return HttpReply(
            request.id, response.status_code, bytes(body), retry_after, location=location
        )

    async def aclose(self) -> None:
        with trio.move_on_after(0.2, shield=True):
            await self._client.aclose()
