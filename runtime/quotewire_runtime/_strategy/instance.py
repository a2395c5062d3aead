"""A strategy as it was made for one venue, with the context that it was given."""

from collections.abc import Mapping
from typing import Any

from quotewire_runtime._strategy.context import Context
from quotewire_runtime._strategy.shape import make_hooks


class Instance:
    def __init__(self, strategy: object, context: Context, key: str) -> None:
        self._params = params = context._params
        with params.watched():
            self.hooks = make_hooks(strategy, context, key)
        owner = getattr(self.hooks.price, "__self__", None)
        keeps_the_table = any(each is params for each in getattr(owner, "__dict__", {}).values())
        # C code reads a dict unseen, so a table that was asked for and not kept counts as read.
        self.has_copied_params = params.was_read or (
            "params" in vars(context) and not keeps_the_table
        )

    def use_params(self, params: Mapping[str, Any] | None) -> None:
        self._params.become(params)
