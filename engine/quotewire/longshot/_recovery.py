"""What to do about each `error` frame."""

from enum import Enum, auto

from msgspec import Struct


class Step(Enum):
    CARRY_ON = auto()
    LOG_IN_FIRST = auto()  # carry on if a login is under way, else reconnect
    SLOW_DOWN = auto()  # pause if ready, else reconnect
    RECONNECT = auto()
    RECONNECT_ONCE = auto()  # give up if it repeats before a stable period


class Recovery(Struct, frozen=True):
    step: Step
    wait: float = 0.0  # the venue publishes no durations, so these are ours
    advice: str = ""


_TOO_MANY_SOCKETS = Recovery(Step.RECONNECT, 30, "close other connections from this wallet or IP")
_OUR_BUG = Recovery(Step.CARRY_ON, advice="the venue could not read a frame of ours")

RECOVERIES = {
    "AUTH_EXPIRED": Recovery(Step.RECONNECT),
    "HEARTBEAT_TIMEOUT": Recovery(Step.RECONNECT),
    "AUTH_TIMEOUT": Recovery(Step.RECONNECT),
    "NOT_AUTHENTICATED": Recovery(Step.LOG_IN_FIRST),
    "ALREADY_AUTHENTICATED": Recovery(Step.CARRY_ON),
    "AUTH_BANNED": Recovery(Step.RECONNECT, 300, "too many failed logins from this IP"),
    "AUTH_UNAVAILABLE": Recovery(Step.RECONNECT, 2),
    "UNKNOWN_MM": Recovery(Step.RECONNECT_ONCE, advice="ask the venue to list this maker again"),
    "MM_CONNECTION_LIMIT": _TOO_MANY_SOCKETS,
    "IP_LIMIT": _TOO_MANY_SOCKETS,
    "CONNECTION_LIMIT": Recovery(Step.RECONNECT, 10),
    "UNAUTH_LIMIT": Recovery(Step.RECONNECT, 10),
    "RATE_LIMITED": Recovery(Step.SLOW_DOWN, 2),
    "MALFORMED_JSON": _OUR_BUG,
    "BINARY_NOT_SUPPORTED": _OUR_BUG,
}
# We cannot tell what state the session is in, so start a clean one, and not in a hurry.
UNKNOWN_CODE = Recovery(Step.RECONNECT, 2)
