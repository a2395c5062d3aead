"""New params reach a class, however it has read the old ones."""

import json
from types import SimpleNamespace

import msgspec
import pytest
import trio
import trio.testing

from quotewire import Decline, UsageError
from quotewire_runtime._strategy.host import Host


class Settings(msgspec.Struct):
    edge: int


def hosted(strategy, answers=None):
    host = Host("longshot", strategy, {"edge": 1, "gone": 0}, "longshot.strategy")
    call = lambda _, request_id, answer, asked: answers.append(answer)  # noqa: E731
    caller = SimpleNamespace(input_at=float("inf"), check_in=list, call=call)
    host.tell_it = host.attach(
        SimpleNamespace(answer=None, venue_time_ms=0), caller, None, offline=True
    )
    return host


@pytest.mark.parametrize(
    ("keep", "read", "is_made_afresh"),
    [
        (lambda context: context, lambda kept: kept.params["edge"], False),
        (lambda context: context.params, lambda kept: kept["edge"], False),
        (lambda context: context.params["edge"], int, True),
        (lambda context: context.params.get("edge", 0), int, True),
        (lambda context: dict(context.params), lambda kept: kept["edge"], True),
        (lambda context: {**context.params}, lambda kept: kept["edge"], True),
        (lambda context: {"edge": 0} | context.params, lambda kept: kept["edge"], True),
        (lambda context: json.dumps(context.params), lambda kept: json.loads(kept)["edge"], True),
        (lambda context: msgspec.convert(context.params, Settings), lambda kept: kept.edge, True),
    ],
)
async def test_an_instance_is_replaced_only_if_it_may_hold_a_copy(
    nursery, keep, read, is_made_afresh
):
    running, heard = [], []

    class Pricer:
        def __init__(self, context):
            self.context, self.kept = context, keep(context)

        def price(self, rfq):
            return read(self.kept), "gone" in self.context.params

        def on_event(self, event):
            heard.append(self)

        async def run(self):
            running.append(self)
            try:
                await trio.sleep_forever()
            finally:
                running.remove(self)

    host = hosted(Pricer)
    host.start(nursery)
    await trio.testing.wait_all_tasks_blocked()
    [first], (use, remark) = running, host.prepare_params({"edge": 2})
    assert host.price(None) == (1, True)
    use()
    await trio.testing.wait_all_tasks_blocked()
    host.tell_it(None)
    assert (host.price(None), heard) == ((2, False), running)
    assert (running != [first], remark is not None) == (is_made_afresh, is_made_afresh)
    assert host.prepare_params({"edge": 2})[1] is None


def test_params_that_a_strategy_refuses_change_nothing():
    class Pricer:
        def __init__(self, context):
            self.edge = context.params["edge"]

        def price(self, rfq):
            return self.edge

    host = hosted(Pricer)
    with pytest.raises(UsageError, match="edge is not set"):
        host.prepare_params({})
    assert host.price(None) == 1


def test_a_function_is_said_to_have_no_use_for_them():
    assert "only a class" in hosted(lambda rfq: None).prepare_params({"edge": 2})[1]


async def test_a_price_that_was_begun_under_the_old_ones_is_dropped(nursery, autojump_clock):
    class Pricer:
        def __init__(self, context):
            self.context = context

        async def price(self, rfq):
            edge = self.context.params["edge"]
            await trio.sleep(1)
            return edge

    host, rfq = hosted(Pricer, answers := []), SimpleNamespace(request_id=1, expires_at_ms=9000)
    host.start(nursery)
    for edge in (2, 2):
        host.price(rfq)
        await trio.sleep(0.5)
        host.prepare_params({"edge": edge})[0]()
        await trio.sleep(1)
    assert (type(answers[0]), answers[1]) == (Decline, 2)
