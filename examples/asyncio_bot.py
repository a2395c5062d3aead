import asyncio

from quotewire_runtime import Bot


async def main() -> None:
    with Bot("quotewire.toml", live=True, on_event=print).in_thread() as bot:
        while bot.status()["longshot"]["running"]:
            await asyncio.sleep(1)  # your own program goes here


asyncio.run(main())
