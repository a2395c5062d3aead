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


class BotError(QuotewireError):
    """The bot ended badly, or left quotes resting. `exit_code` is what the command would give."""

    def __init__(self, message: str, exit_code: int = Exit.FAILED) -> None:
        super().__init__(message)
        self.exit_code = int(exit_code)


def first_error(error: BaseException) -> BaseException:
    """Look inside the groups that nurseries wrap errors in."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return error
