"""Pipelines on a program's own event loop, and the order in which the runner does things."""

import asyncio
import contextlib
import itertools

import aiomqtt
import pytest

import streamsmooth as ss
from streamsmooth.connectors.base import Batch, Sink, Source
from streamsmooth.connectors.memory import MemorySink
from streamsmooth.gateway.overflow import DroppingSink
from streamsmooth.gateway.runner import MAX_UNACKNOWLEDGED, Runner
from streamsmooth.records import Record, Unusable
from tests.support.brokers import any_broker
from tests.support.gateways import Probe, until


def values(outputs):
    return [output.values["value"] for output in outputs]


async def test_any_async_iterable_is_a_source():
    async def sensor():
        for item in [(0, 2), {"time": 1, "value": 4}, '{"time": 2, "value": 9}', "rubbish", (3, 2)]:
            yield item

    pipeline = ss.Pipeline('moving(3, delay="center")')
    outputs = [output async for output in ss.stream(pipeline, sensor())]
    assert [output.time for output in outputs] == [0, 1, 2, 3]
    assert values(outputs) == pytest.approx([3, 5, 5, 2])  # the last window shrinks to stay centred
    assert pipeline.counts.dropped == {"not_numeric": 1}


async def test_a_sources_error_reaches_the_caller_after_its_outputs():
    async def sensor():
        yield 1.0
        raise ConnectionError("unplugged")

    outputs = ss.stream(ss.Pipeline("moving(2)"), sensor())
    assert values([await anext(outputs)]) == [1]
    with pytest.raises(ConnectionError, match="unplugged"):
        await anext(outputs)


async def test_a_slow_caller_pauses_the_source_and_leaving_early_ends_every_task():
    numbers, before = itertools.count(), asyncio.all_tasks()
    async with contextlib.aclosing(ss.stream(ss.Pipeline("moving(2)", dt=1), numbers)) as outputs:
        await anext(outputs)
        for _ in range(200):
            await asyncio.sleep(0)
    assert next(numbers) < 5
    assert asyncio.all_tasks() == before


async def test_timers_give_outputs_during_silence():
    async def sensor():
        yield 5.0
        await asyncio.Event().wait()

    async with contextlib.aclosing(ss.stream(ss.Pipeline("moving(2)", timeout=0.05), sensor())) as outputs:
        assert values([await anext(outputs), await anext(outputs)]) == [5, None]


async def test_an_aiomqtt_client_is_source_and_sink(tmp_path):
    pipeline = ss.Pipeline("moving(2)")
    with any_broker(tmp_path) as broker, Probe(broker.port, "smooth/#") as probe:
        async with aiomqtt.Client(broker.host, broker.port) as client:
            await client.subscribe("#", qos=1)
            task = asyncio.create_task(ss.run(pipeline, client, ss.AiomqttSink(client, "smooth/{topic}")))
            probe.publish("a", 2, 4)
            await until(lambda: pipeline.counts.dropped["own_output"] == 2)
            task.cancel()
            await asyncio.wait([task])
        assert probe.values("smooth/a", 2) == [2, 3]


async def test_things_that_are_no_source_or_sink():
    with pytest.raises(TypeError, match="a source is"):
        await ss.run(ss.Pipeline("moving(2)"), "mqtt://127.0.0.1/#", MemorySink())
    with pytest.raises(TypeError, match="AiomqttSink"):
        await ss.run(ss.Pipeline("moving(2)"), [1], [])


class Stage(Source, Sink):
    """Source, sink and store in one. It notes what is done to it, and fails at one step."""

    def __init__(self, failing=None):
        self.steps, self._failing = [], failing

    async def __aiter__(self):
        yield Batch([Record({"value": 1.0}, 0.0)], lambda: self.steps.append("acknowledge"))

    async def _step(self, name):
        await asyncio.sleep(0)
        if name == self._failing:
            raise OSError(name)
        self.steps.append(name)

    async def write(self, results):
        await self._step("write")

    async def confirm(self):
        await self._step("confirm")

    async def save(self, changes, receipts, replaces, memory):
        await self._step("save")


STEPS = ["write", "confirm", "save", "acknowledge"]


async def test_an_input_is_acknowledged_last():
    stage = Stage()
    await Runner(ss.Pipeline("moving(2)"), stage, stage, state=stage).run()
    assert stage.steps[:4] == STEPS


@pytest.mark.parametrize("failing", STEPS[:3])
async def test_nothing_follows_a_step_that_failed(failing):
    stage = Stage(failing)
    with pytest.raises(OSError, match=failing):
        await Runner(ss.Pipeline("moving(2)"), stage, stage, state=stage).run()
    assert stage.steps == STEPS[: STEPS.index(failing)]


async def test_reading_pauses_while_too_much_is_unconfirmed():
    """The outputs are taken, so only the acknowledgements that are owed can pile up."""

    class Endless(Source):
        async def __aiter__(self):
            while True:
                yield Batch([Unusable("malformed")] * 1000, lambda: None)

    class NeverConfirms(MemorySink):
        async def confirm(self):
            await asyncio.Event().wait()

    pipeline = ss.Pipeline("moving(2)")
    task = asyncio.create_task(ss.run(pipeline, Endless(), NeverConfirms()))
    for _ in range(1000):
        await asyncio.sleep(0)
    task.cancel()
    await asyncio.wait([task])
    assert pipeline.counts.received == MAX_UNACKNOWLEDGED


class Blocked(MemorySink):
    def __init__(self):
        super().__init__()
        self.open = asyncio.Event()

    async def write(self, results):
        await self.open.wait()
        await super().write(results)


@pytest.mark.parametrize(("policy", "kept"), [("drop-oldest", [97, 98, 99]), ("drop-newest", [1, 2, 3])])
async def test_a_blocked_sink_drops_by_the_named_policy(policy, kept):
    blocked = Blocked()

    def numbers():
        yield from range(100)
        blocked.open.set()

    sink = DroppingSink(blocked, policy, backlog=3)
    await ss.run(ss.Pipeline("moving(1)", dt=1), numbers(), sink)
    assert values(blocked.outputs) == [0, *kept]
    assert sink.dropped == {"overflow": 96}
