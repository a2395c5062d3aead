"""The trio runtime: the bot behind the `quotewire` command, and its parts for your own program."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from quotewire_runtime._base.errors import BotError, LedgerError
    from quotewire_runtime._bot.bot import Bot
    from quotewire_runtime._ledger.ledger import Ledger
    from quotewire_runtime._strategy.context import Context
    from quotewire_runtime._tools.stage import simulate

__all__ = ["Bot", "BotError", "Context", "Ledger", "LedgerError", "simulate"]

# Loaded when first used, so that `quotewire halt` does not wait for them.
_HOMES = {
    "Bot": "_bot.bot",
    "BotError": "_base.errors",
    "Context": "_strategy.context",
    "Ledger": "_ledger.ledger",
    "LedgerError": "_base.errors",
    "simulate": "_tools.stage",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*globals(), *__all__]
