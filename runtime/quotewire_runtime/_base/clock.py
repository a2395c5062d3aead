from time import monotonic, time_ns

from quotewire import Now


def now() -> Now:
    return Now(monotonic(), time_ns() // 1_000_000)
