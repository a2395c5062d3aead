"""The keys that every venue's section has. docs/configuration.md explains each one."""

from dataclasses import dataclass
from typing import Any, TypeVar
from urllib.parse import urlsplit

from quotewire import UsageError
from quotewire_runtime._config import reader as read
from quotewire_runtime._config.params import read_params
from quotewire_runtime._config.reader import setting

T = TypeVar("T")


@dataclass(frozen=True)
class Section:
    url: str | None = setting(read.url("wss", "ws"))
    strategy: str | None = setting(read.text)
    params: dict[str, Any] | None = setting(read_params)
    transport: str = setting(read.one_of("direct", "trio-websocket"), "direct")
    busy_poll: bool = setting(read.flag, False)
    ca_file: str | None = setting(read.text)
    proxy: str | None = setting(read.url(None, "http"))
    limits: Any = None  # each venue has its own

    def check(self, name: str) -> None:
        """Raise UsageError if two keys disagree."""
        if self.busy_poll and self.transport != "direct":
            raise UsageError(f'{name}.busy_poll needs transport = "direct"')

    def required_url(self, name: str) -> str:
        return required(self.url, f"{name}.url", '"wss://..."')


@dataclass(frozen=True)
class HttpSection(Section):
    api_url: str | None = setting(read.url("https", "http"))

    @property
    def api(self) -> str | None:
        if self.api_url or not self.url:
            return self.api_url
        parts = urlsplit(self.url)
        return f"{parts.scheme.replace('ws', 'http')}://{parts.netloc}"


def required(value: T | None, key: str, example: str) -> T:
    if value is None:
        table, _, name = key.rpartition(".")
        raise UsageError(f"{key} is missing; under [{table}], add {name} = {example}")
    return value
