"""Memory and CPU of a bot that is logged in and has nothing to do."""

import tempfile
import time
from pathlib import Path

from bench import workload
from bench.gateway import cpu_seconds, resident_mb, started, write_config
from bench.measure import Progress, Result, Target


def run(scale: float, progress: Progress) -> Result:
    result, rows = Result(), {}
    with started("quotewire_runtime", "sim", "--port=0", "--rate=0") as sim:
        url = sim.stdout.readline().split()[1] if sim.stdout else ""
        model = {"strategy": "model", "model": {"feed_url": url.removesuffix("ws") + "feed"}}
        for number, (name, settings) in enumerate({"own strategy": {}, "model": model}.items(), 1):
            with tempfile.TemporaryDirectory() as directory:
                write_config(
                    config := Path(directory, "bot.toml"), workload.config_table(url, **settings)
                )
                with started("quotewire_runtime", "run", config, "--live") as bot:
                    time.sleep(3)  # past start-up
                    before = cpu_seconds(bot.pid)
                    time.sleep(seconds := max(10 * scale, 1))
                    cpu, memory = (
                        100 * (cpu_seconds(bot.pid) - before) / seconds,
                        resident_mb(bot.pid),
                    )
                    if bot.poll() is not None:
                        raise RuntimeError("the bot exited")
            rows[name] = {"resident MB": memory, "CPU %": cpu}
            result.targets += [
                Target(f"at rest, {name}: MB", memory, 80),
                Target(f"at rest, {name}: CPU %", cpu, 1),
            ]
            progress(number / 2)
    result.tables["At rest"] = rows
    return result
