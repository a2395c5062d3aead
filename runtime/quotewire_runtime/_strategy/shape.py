"""Tells a function from a class with hooks, and refuses at start what would fail on every RFQ."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeGuard

from quotewire import UsageError
from quotewire._host import describe_failure
from quotewire_runtime._base.log import log
from quotewire_runtime._strategy.asyncio_use import asyncio_awaited_by
from quotewire_runtime._strategy.context import Context


@dataclass(frozen=True)
class Hooks:
    price: Callable[[Any], Any]
    on_event: Callable[[Any], object] | None = None
    run: Callable[[], Any] | None = None


def is_async(function: object) -> bool:
    return any(map(inspect.iscoroutinefunction, (function, type(function).__call__)))


def check_shape(strategy: object, key: str) -> None:
    """As far as can be told without making an instance."""
    if not _is_to_be_made(strategy):
        _hooks_of(strategy, key)
    elif not hasattr(strategy, "price") and strategy.__init__ is object.__init__:
        raise _no_price(strategy, key)
    else:
        _context_arguments(strategy, None, key)


def make_hooks(strategy: object, context: Context, key: str) -> Hooks:
    if _is_to_be_made(strategy):
        arguments = _context_arguments(strategy, context, key)
        try:
            instance = strategy(*arguments.args, **arguments.kwargs)
        except BaseException as error:
            name, why = strategy.__name__, describe_failure(error)
            raise UsageError(f"{key}: {name}.__init__ failed: {why}") from None
        return _hooks_of_instance(instance, key)
    if callable(strategy) and hasattr(strategy, "price") and hasattr(strategy, "run"):
        log.warning("%s can be called, so it is a plain function and its `run` is not used", key)
    return _hooks_of(strategy, key)


def check_listener(listener: object, key: str) -> None:
    _check_call(listener, "event", key, "on_event")
    if is_async(listener):
        raise UsageError(
            f"{key}: on_event must be a plain def. To do async work, send the event down a "
            "trio memory channel to a task"
        )


def _is_to_be_made(strategy: object) -> TypeGuard[type[Any]]:
    """A class whose own `__new__` takes the RFQ and returns the quote is a plain function."""
    if not inspect.isclass(strategy):
        return False
    return hasattr(strategy, "price") or not inspect.isfunction(strategy.__new__)


def _hooks_of(strategy: object, key: str) -> Hooks:
    if not callable(strategy):
        return _hooks_of_instance(strategy, key)
    _check_price(strategy, key, getattr(strategy, "__qualname__", "it"))
    return Hooks(strategy)


def _hooks_of_instance(instance: Any, key: str) -> Hooks:
    if not hasattr(instance, "price"):
        raise _no_price(type(instance), key)
    name = getattr(instance, "__name__", type(instance).__name__)
    hooks = Hooks(
        instance.price, getattr(instance, "on_event", None), getattr(instance, "run", None)
    )
    _check_price(hooks.price, key, f"{name}.price")
    if hooks.on_event is not None:
        check_listener(hooks.on_event, key)
    if hooks.run is not None:
        _check_call(hooks.run, "", key, f"{name}.run")
        if not is_async(inspect.unwrap(hooks.run)) and not is_async(hooks.run):
            raise UsageError(f"{key}: {name}.run is a trio task, so write `async def run(self)`")
        _check_awaits(hooks.run, key, f"{name}.run")
    return hooks


def _no_price(kind: type, key: str) -> UsageError:
    return UsageError(
        f"{key}: a {kind.__name__} is no strategy. Name a function `def price(rfq)`, or a class "
        "with a method `def price(self, rfq)`"
    )


def _check_price(price: object, key: str, name: str) -> None:
    _check_call(price, "rfq", key, name)
    _check_awaits(price, key, name)


def _check_call(function: Any, argument: str, key: str, name: str) -> None:
    """It will be called with that one argument, or with none if that is ""."""
    if not callable(function):
        raise UsageError(f"{key}: {name} must be a function, not a {type(function).__name__}")
    if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
        raise UsageError(f"{key}: {name} must `return`, not `yield`")
    if inspect.isfunction(type(function).__call__):
        function = function.__call__
    is_method = inspect.ismethod(function)
    wanted = f"({', '.join(filter(None, ('self' * is_method, argument)))})"
    try:
        # A decorator may supply arguments, so the function that it wraps proves nothing.
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        if is_method and getattr(getattr(function, "__code__", None), "co_argcount", 1) == 0:
            raise UsageError(f"{key}: {name} takes no arguments; write {wanted}") from None
        return  # written in C, and so not to be inspected
    try:
        signature.bind(*[None] * bool(argument))
    except TypeError:
        takes = ", ".join(["self"] * is_method + list(signature.parameters))
        if not is_method and "self" in signature.parameters:
            fix = "name the class itself, and the bot makes the instance"
        elif argument == "rfq" and len(signature.parameters) > 1:
            fix = (
                f"write {wanted}. A class gets its settings and position in __init__(self, context)"
            )
        elif argument in signature.parameters and len(signature.parameters) == 1:
            fix = f"{argument} is passed by position, so write {wanted} with no `*`"
        else:
            fix = f"write {wanted}"
        raise UsageError(f"{key}: {name} takes ({takes}); {fix}") from None


def _check_awaits(function: object, key: str, name: str) -> None:
    if used := asyncio_awaited_by(function):
        raise UsageError(
            f"{key}: {name} awaits {used}, but the bot runs on trio. Use trio's own, such as "
            "trio.sleep, or `await trio.to_thread.run_sync(asyncio.run, ...)`"
        )


def _context_arguments(kind: type, context: Context | None, key: str) -> inspect.BoundArguments:
    """An optional argument gets the context only by name, as it may be a setting with a default."""
    try:
        signature = inspect.signature(kind)
    except (TypeError, ValueError):
        signature = inspect.Signature()
    listed = signature.parameters
    try:
        for name in ("context", "ctx"):
            if name in listed and listed[name].kind is not inspect.Parameter.POSITIONAL_ONLY:
                return signature.bind(**{name: context})
        try:
            return signature.bind()
        except TypeError:
            return signature.bind(context)
    except TypeError:
        raise UsageError(
            f"{key}: {kind.__name__}.__init__ takes (self, {', '.join(listed)}); write "
            "(self, context), and read settings from context.params"
        ) from None
