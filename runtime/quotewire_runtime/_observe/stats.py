from collections.abc import Collection


def percentiles_us(seconds: Collection[float]) -> dict[str, float]:
    ordered = sorted(seconds)
    points = {"p50": 0.5, "p90": 0.9, "p99": 0.99} if ordered else {}
    return {name: round(ordered[int(q * len(ordered))] * 1e6, 1) for name, q in points.items()}


def describe_latency(points: dict[str, float]) -> str:
    return ", ".join(f"{name} {value:.12g} us" for name, value in points.items()) or "no quotes yet"
