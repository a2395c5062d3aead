"""What Derive's error codes mean for us. Any code not here is a plain refusal."""

RATE_LIMITED = -32000
TOO_MANY_SOCKETS = -32100
NO_SUCH_METHOD, BAD_PARAMS = -32601, -32602
MMP_FROZEN = 11015
OUTSIDE_BAND = 11107
NOT_OPEN = (11102, 11104)  # for a cancel: it was cancelled already, or it has filled
NOT_LOGGED_IN = (13000, 14022)
OUTCOME_UNKNOWN = (None, -32603, 9000, 9001, 11017)
RFQ_IS_OVER = (11021, 12001, 11100, 11101, 11103, 11104, 11105, 11106, 11108, 11109, 14028)
REFRESH_INSTRUMENTS = (11012, 11013)
TRY_AGAIN = (RATE_LIMITED, 11011, OUTSIDE_BAND, *REFRESH_INSTRUMENTS)
QUOTE_IS_GONE = (11102, 11104, 11108, 11110)  # for a taker: wait for the next best one
FATAL = {
    14014: "check environment, wallet and DERIVE_SESSION_KEY",
    **dict.fromkeys((14000, 14001, 14020), "check wallet and subaccount_id"),
    **dict.fromkeys(
        (14023, 14026, 14029, 14030, 14031),
        "check that the session key is registered, unexpired, allowed from this IP and in scope",
    ),
    14027: "ask the venue to approve this account as an RFQ maker",
    **dict.fromkeys((11111, 16000, 16001), "the venue does not allow this account to use RFQs"),
}
