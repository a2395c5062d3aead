"""What to do about each error code. The venue does not say; these are our inferences."""

from enum import Enum, auto


class Step(Enum):
    REFUSED = auto()  # that one command had no effect
    NO_FUNDS = auto()
    SLOW_DOWN = auto()
    OUR_FAULT = auto()  # every other quote would fail in the same way
    UNKNOWN_OUTCOME = auto()
    LOG_IN_AGAIN = auto()
    GIVE_UP = auto()


_CODES = {
    Step.NO_FUNDS: (
        "BALANCE_VALIDATION_FAILED",
        "ALLOWANCE_VALIDATION_FAILED",
        "PRE_EXECUTION_BALANCE_RESERVATION_FAILED",
    ),
    Step.SLOW_DOWN: ("MAKER_QUOTE_LIMITED", "RATE_LIMITED"),
    Step.OUR_FAULT: (
        "ORDER_SIDE_OR_TOKEN_DOES_NOT_MATCH_REQUEST",
        "INVALID_QUOTE",
        "INVALID_MESSAGE",
    ),
    Step.UNKNOWN_OUTCOME: (
        "SERVICE_UNAVAILABLE",
        "INTERNAL_ERROR",
        "TRADE_SUBMISSION_FAILED",
        "REQUEST_FAILED",
    ),
    Step.LOG_IN_AGAIN: ("UNAUTHENTICATED",),
    Step.GIVE_UP: ("UNAUTHORIZED_ROLE", "ADDRESS_MISMATCH"),
}
_STEPS = {code: step for step, codes in _CODES.items() for code in codes}
_OUR_FAULTS = ("INVALID_SIGNATURE", "SIGNED_ORDER_", "MISSING_")
RACES = ("SUBMISSION_WINDOW_CLOSED", "EXPIRED_RFQ", "UNKNOWN_RFQ", "INVALID_RFQ_STATE")


def step_for(code: str) -> Step:
    return _STEPS.get(code, Step.OUR_FAULT if code.startswith(_OUR_FAULTS) else Step.REFUSED)
