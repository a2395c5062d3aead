from enum import IntEnum

from quotewire import QuotewireError


class Exit(IntEnum):
    OK = 0
    FAILED = 1
    USAGE = 2
    REFUSED = 3
    LEDGER = 4
    UNKNOWN = 5


class LedgerError(QuotewireError):
    """The ledger cannot be opened, trusted or written."""


def first_error(error: BaseException) -> BaseException:
    """Look inside the groups that nurseries wrap errors in."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return error
