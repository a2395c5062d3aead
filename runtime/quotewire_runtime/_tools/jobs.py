"""Runs one taker job to its end, for `take` and the commands beside it."""

from collections.abc import Callable
from typing import Any

import trio

from quotewire import Action, Event, UsageError, derive, events, longshot
from quotewire._core.money import parse_decimal
from quotewire.options import OptionLeg, Side
from quotewire.signing import Signer
from quotewire_runtime._bot.plan import derive_account, network_for
from quotewire_runtime._bot.signals import StopRequest, run_until_signalled
from quotewire_runtime._config.file import Config, required
from quotewire_runtime._config.keys import Keys
from quotewire_runtime._net.driver import Driver
from quotewire_runtime._observe.logs import EventLog

Ending = events.TakerDone | events.TakerFailed | events.OrderUnknown


def longshot_taker(
    config: Config, signer: Signer | None, patience: float = 30.0
) -> tuple[longshot.Taker, Driver]:
    if (venue := config.longshot) is None:
        raise UsageError("this command needs a [longshot] section")
    api_url = required(venue.api, "longshot.api_url", '"https://..."')
    taker = longshot.Taker(
        api_url, signer, version=venue.version, domain=venue.login_domain, patience=patience
    )
    return taker, _logged("longshot", Driver(taker, network_for(config, venue), api_url))


def derive_taker(config: Config, keys: Keys) -> tuple[derive.Taker, Driver]:
    if (venue := config.derive) is None:
        raise UsageError("this command needs a [derive] section")
    url = required(venue.url, "derive.url", '"wss://..."')
    taker = derive.Taker(url, keys.signer("DERIVE_SESSION_KEY"), derive_account(venue))
    return taker, _logged("derive", Driver(taker, network_for(config, venue)))


def _logged(name: str, driver: Driver) -> Driver:
    driver.observers.append(EventLog(name, driver.engine.redact))
    return driver


def parse_option_leg(text: str) -> OptionLeg:
    match [part.strip() for part in text.split(":")]:
        case [name, side, amount] if name and side.lower() in tuple(Side):
            return OptionLeg(name.upper(), Side(side.lower()), parse_decimal(amount))
    raise UsageError(f"leg {text!r}: write INSTRUMENT:buy:AMOUNT, like ETH-20270326-3000-C:buy:2")


def run_job(driver: Driver, job: Callable[..., list[Action]], *args: Any, **options: Any) -> Ending:
    endings: list[Ending] = []

    async def main(stop: StopRequest) -> None:
        def observe(event: Event) -> None:
            if isinstance(event, Ending):
                endings.append(event)
            if isinstance(event, Ending | events.Stopped):
                stop.set()

        driver.observers.insert(0, observe)
        async with trio.open_nursery() as nursery:
            await nursery.start(driver.run)
            driver.call(job, *args, **options)
            await stop.wait()
            driver.call(driver.engine.stop)

    run_until_signalled(main)
    if endings and not (driver.error and isinstance(endings[0], events.TakerFailed)):
        return endings[0]
    return events.TakerFailed(job.__name__, driver.error or "stopped, with no trade made")
