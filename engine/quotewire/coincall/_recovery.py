"""What Coincall's REST codes mean for us. Any code not here is a plain refusal."""

QUOTE_EXISTS = 50012
TOO_FREQUENT = 10605
TRY_AGAIN = 10000
OUTCOME_UNKNOWN = (500, 10103, 10553, 10565, 10582, 10596)
NOT_OPEN = (10540, 11101, 11102)  # for a cancel: it has lapsed, was cancelled, or has filled
NO_SUCH_ROUTE = (404, 10004)
BAD_TIMESTAMP = (10557, 10561)
# The docs and the live venue disagree on how a cancel's body is encoded.
MAYBE_WRONG_ENCODING = (TRY_AGAIN, 10004, 10567)
FATAL = {
    **dict.fromkeys((4003, 10006, 10560, 10562), "check COINCALL_API_KEY and COINCALL_API_SECRET"),
    **dict.fromkeys((7001, 10554), "the key needs the Trade permission and RFQ quote access"),
    **dict.fromkeys((10008, 10551), "allow this machine's IP address for the key"),
    **dict.fromkeys((4006, 10519, 10555, 10563), "the venue has stopped this key from trading"),
    10556: "the key belongs to the other environment",
}
