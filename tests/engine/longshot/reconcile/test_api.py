import pytest

from quotewire import DecodeError, HttpReply, events
from quotewire._core.api import ITEMS_PER_SLICE, ReadFailed, Rota
from tests.rig import Rig


def get(*answers, method="get"):
    rig = Rig()
    rig.routes = {"/x": list(answers)}
    try:
        return rig, rig.run(getattr(rig.api, method)("/v1/x?secret=1", bytes.decode))
    except ReadFailed as failure:
        return rig, (failure.status, str(failure))


@pytest.mark.parametrize("status", [0, 408, 500, 503])
def test_an_error_is_tried_three_times(status):
    rig, result = get(status, status, {})
    assert (result, rig.time, rig.events) == ("{}", 0.5, [])
    rig, result = get(status)
    assert (result[0], len(rig.asked), rig.api.not_before) == (status, 3, 0.5)


@pytest.mark.parametrize("status", [201, 400, 401, 402, 406, 407, 409, 428, 430, 499])
def test_a_refusal_is_not_tried_again(status):
    rig, result = get(status, {}, method="get_if_offered")
    assert (result, rig.refused_tokens) == ((status, f"/v1/x: HTTP {status}"), status == 401)


@pytest.mark.parametrize("status", [403, 404, 405])
def test_a_route_may_not_be_offered(status):
    assert get(status, method="get_if_offered")[1] is None


def test_a_429_is_waited_out_for_longer_each_time_and_noted_once_a_minute():
    rig, result = get(429, 429, 429, {})
    assert (result, rig.time, len(rig.of(events.Notice))) == ("{}", 1 + 2 + 4, 1)
    rig, result = get(429)
    assert (result[0], rig.time, rig.api.not_before) == (429, 63, 127)
    rig, _ = get(*[HttpReply(0, 429, retry_after="20")] * 4, {})
    assert len(rig.of(events.Notice)) == 2


@pytest.mark.parametrize(("wait", "tries", "time"), [("0", 7, 0.6), ("40", 7, 240), ("41", 1, 0)])
def test_retry_after_is_obeyed_within_bounds(wait, tries, time):
    rig, result = get(HttpReply(0, 429, retry_after=wait))
    assert (len(rig.asked), rig.time) == (tries, pytest.approx(time))
    assert result == (429, f"/v1/x: HTTP 429, retry after {wait}")


def test_a_long_wait_fails_later_reads_without_a_request():
    rig, _ = get(HttpReply(0, 503, retry_after="41"))
    with pytest.raises(ReadFailed, match="asked us to wait 41 s") as caught:
        rig.run(rig.api.get("/v1/x", len))
    assert (caught.value.status, rig.asked) == (429, [])


def test_a_401_for_a_token_that_has_been_replaced_is_tried_again():
    rig = Rig()
    rig.routes = {"/x": [lambda: rig.api.use_token("new") or 401, {}]}
    assert (rig.run(rig.api.get("/v1/x", len)), rig.refused_tokens) == (2, 0)


@pytest.mark.parametrize(
    ("token", "usable"), [("t", True), ("", False), ("a\nb", False), ("é", False)]
)
def test_a_token_must_fit_a_header(token, usable):
    api = Rig().api
    api.use_token(token)
    assert api.has_token is usable


def test_an_unreadable_body_is_a_failure():
    def parse(_):
        raise DecodeError("junk")

    rig, _ = get({})
    with pytest.raises(ReadFailed, match="/v1/x: junk") as caught:
        rig.run(rig.api.get("/v1/x", parse))
    assert caught.value.status == 0


def test_it_breathes_once_a_slice():
    api = Rig().api
    waits = {n: [wait for _, wait in api.breathe(n)] for n in range(2 * ITEMS_PER_SLICE)}
    assert {n: each for n, each in waits.items() if each} == {199: [0], 399: [0]}


def test_a_rota_starts_with_the_longest_unasked():
    rig = Rig()
    rota = Rota(rig.api, 2)
    assert not rota.cut_short

    def turns(keys):
        return "".join(rig.wait(1) or key for key in rota.turns(keys)), rota.cut_short

    assert [turns("abcde"), turns("abcdef"), turns("ad")] == [
        ("abc", True),
        ("def", True),
        ("ad", False),
    ]
