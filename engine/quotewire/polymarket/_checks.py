"""Amounts from the venue and from a strategy, made into plain integers or refused."""

from operator import index
from typing import Any

from quotewire.polymarket._terms import MAX_BUY_PRICE, MAX_SIZE, UNIT, Quote, Rfq


def amount(value: Any) -> int:
    """Millionths, which come as digits. 0 if it is anything else."""
    is_plain = type(value) is str and value.isascii() and value.isdigit() and len(value) < 19
    return int(value) if is_plain else 0


def checked_terms(quote: Quote, rfq: Rfq) -> tuple[int, int] | str:
    """Its price and size, or why the venue would refuse it."""
    price, size, is_buy = quote.price_e6, quote.size_e6, rfq.direction == "BUY"
    if type(price) is not int or not (size is None or type(size) is int):
        try:
            if bool in (type(price), type(size)):
                raise TypeError
            price, size = index(price), None if size is None else index(size)  # as NumPy's are
        except TypeError:
            return "price_e6 and size_e6 must be whole numbers of millionths; 0.137 is 137_000"
    highest = MAX_BUY_PRICE if is_buy else UNIT - 1
    if not 0 < price <= highest:
        return f"price_e6 must be from 1 to {highest} on a {rfq.direction}"
    whole = rfq.value_e6 * UNIT // price if is_buy else rfq.value_e6
    whole = whole if whole < MAX_SIZE else MAX_SIZE
    if size is None:
        return price, whole
    return (price, size) if 0 < size <= whole else f"size_e6 must be from 1 to {whole}, the request"
