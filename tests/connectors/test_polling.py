"""The schedule of the polling sources on a simulated clock, and the HTTP source on loopback."""

import asyncio
import contextlib
import gzip
import itertools
import ssl
import types

import pytest
from aiohttp import web

from streamsmooth.connectors import polling
from streamsmooth.connectors.endpoint import Endpoint
from streamsmooth.errors import UserError
from streamsmooth.gateway.listen import listen
from tests.support.brokers import free_port
from tests.support.instruments import plain, reading


class Simulated(polling.Poller):
    """`takes(device, now)` gives the seconds to an answer, or None for silence, which costs one second."""

    def __init__(self, monkeypatch, devices, poll, takes):
        super().__init__(devices, poll, 1.0)
        self.now, self.takes = 0.0, takes
        monkeypatch.setattr(polling, "time", types.SimpleNamespace(monotonic=lambda: self.now))
        monkeypatch.setattr(polling, "asyncio", types.SimpleNamespace(sleep=self.sleep))

    async def sleep(self, seconds):
        self.now += max(seconds, 0) + 0.001  # a timer is always a little late

    async def _ask(self, device):
        seconds = self.takes(device, self.now)
        self.now += seconds or 1.0
        if seconds is None:
            raise ConnectionError(f"{device} is silent")
        return 0.0

    async def times(self, until):
        times = {}
        async with contextlib.aclosing(self.pieces()) as pieces:
            while self.now < until:
                for each in await anext(pieces):
                    times.setdefault("no_answer" if each.answer is None else each.device, []).append(self.now)
        return times


async def test_the_schedule_does_not_drift(monkeypatch):
    times = await Simulated(monkeypatch, "a", 1.0, lambda *_: 0.3).times(1000)
    assert times["a"] == pytest.approx([second + 0.301 for second in range(1001)])


async def test_polls_that_were_missed_are_not_made_up_for(monkeypatch, caplog):
    times = await Simulated(monkeypatch, "a", 1.0, lambda _, now: 10.7 if 2 < now < 3 else 0.01).times(20)
    assert [round(time) for time in times["a"]] == [0, 1, 13, 13, 14, 15, 16, 17, 18, 19, 20]
    assert not caplog.messages


async def test_a_line_that_is_too_slow_says_so_once(monkeypatch, caplog):
    await Simulated(monkeypatch, "abc", 1.0, lambda *_: 0.5).times(60)
    assert caplog.messages == ["the answers take 1.5 s, so readings come less often than poll (1 s)"]


@pytest.mark.parametrize(("poll", "share"), [(0.1, 0.75), (1.0, 0.99), (10.0, 1.0)])
async def test_devices_that_are_away_leave_the_line_to_the_others(monkeypatch, caplog, poll, share):
    def takes(device, now):
        return None if device != "e" and 5 < now < 300 else 0.01

    times = await Simulated(monkeypatch, "abcde", poll, takes).times(400)
    assert sum(50 <= time < 250 for time in times["e"]) >= share * 200 / poll
    assert all(min(time for time in times[device] if time > 300) < 311 for device in "abcd")
    assert sorted(caplog.messages) == [
        f"{each} is silent; it is asked again until it answers" for each in "abcd"
    ]


async def test_a_pipeline_whose_devices_are_all_away_leaves_a_shared_line_to_the_others(monkeypatch):
    asked = []
    polled = Simulated(monkeypatch, "ab", 1.0, lambda _, now: asked.append(now))
    polled._has_line_alone = lambda: False
    await polled.times(200)
    assert 15 <= sum(now >= 100 for now in asked) <= 21  # of a second each


async def test_frames_that_are_lost_now_and_then_do_not_fill_the_log(monkeypatch, caplog):
    answers = itertools.chain([0.01, None] * 20, [None] * 5, itertools.repeat(0.01))
    times = await Simulated(monkeypatch, "a", 2.0, lambda *_: next(answers)).times(200)
    assert (len(times["no_answer"]), len(caplog.messages)) == (25, 2)  # the first, and the outage


@contextlib.asynccontextmanager
async def serving(answers, port, tls=None):
    """Gives the requests so far."""
    requests = []

    async def answer(request):
        requests.append(request)
        return next(answers)

    runner = web.ServerRunner(web.Server(answer))
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", port, ssl_context=tls).start()
    try:
        yield requests
    finally:
        await runner.cleanup()


def counting():
    return (web.json_response({"emeter": {"power": n}, "name": "plug"}) for n in itertools.count())


def source(port, scheme="http", **settings):
    return Endpoint(f"{scheme}://127.0.0.1:{port}/status", {"poll": "10ms", **settings}).connect()


async def test_an_endpoint_is_read_like_a_message_also_by_an_onlooker():
    port, settings = free_port(), {"poll": "10ms", "http_header": "X-Key: abc", "field": "power"}
    async with serving(counting(), port) as requests:
        groups = aiter(listen(f"http://me:pw@127.0.0.1:{port}/rpc/status?id=0&poll=x", settings))
        records = [(await anext(groups))[0] for _ in range(2)]
        await groups.aclose()
    assert plain(records) == [{"emeter.power": 0}, {"emeter.power": 1}]
    assert records[0].key == f"127.0.0.1:{port}/rpc/status"
    assert (requests[0].method, requests[0].query_string) == ("GET", "id=0&poll=x")
    assert (requests[0].headers["X-Key"], requests[0].headers["Authorization"]) == ("abc", "Basic bWU6cHc=")


async def test_answers_that_give_no_reading(caplog):
    odd = [web.Response(status=500, text="7"), web.Response(status=404), web.Response(text='{"a": 1')]
    odd.append(web.Response(text="1" * 101))
    port = free_port()
    async with (
        serving(itertools.chain(odd, counting()), port),
        reading(source(port, max_payload=100)) as take,
    ):
        assert plain(await take(5)) == [
            "no_answer",
            "no_answer",
            "malformed",
            "too_large",
            {"emeter.power": 0},
        ]
    (warning,) = caplog.messages
    assert "/status answered 500 Internal Server Error: 7" in warning


async def test_a_pause_that_the_server_asks_for_is_kept():
    port, busy = free_port(), web.Response(status=429, headers={"Retry-After": "600"})
    async with serving(iter([busy]), port) as requests, reading(source(port)) as take:
        assert (plain(await take(5)), len(requests)) == (["no_answer"] * 5, 1)


async def test_a_server_that_is_away_is_reported_once_and_picked_up(caplog):
    port = free_port()
    async with reading(source(port)) as take, asyncio.timeout(60):
        assert plain(await take(3)) == ["no_answer"] * 3
        (warning,) = caplog.messages
        async with serving(counting(), port):
            while (first := plain(await take(1))) == ["no_answer"]:
                pass
    assert (first, "connection refused" in warning) == ([{"emeter.power": 0}], True)


async def test_tls_checks_the_server_and_shows_a_client_certificate(certificates, caplog):
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=certificates / "ca.crt")
    tls.load_cert_chain(certificates / "broker.crt", certificates / "broker.key")
    tls.verify_mode, port = ssl.CERT_REQUIRED, free_port()
    trust = {"ca_file": str(certificates / "ca.crt")}
    own = {"cert_file": str(certificates / "client.crt"), "key_file": str(certificates / "client.key")}
    async with serving(counting(), port, tls):
        with pytest.raises(UserError, match=r"not trusted.*ca_file"):
            async with source(port, "https") as untrusting:
                await anext(aiter(untrusting))
        for settings, expected in [(trust, "no_answer"), (trust | own, {"emeter.power": 0})]:
            async with reading(source(port, "https", **settings)) as take:
                assert plain(await take(1)) == [expected]
    assert "client certificate" in caplog.text


async def test_an_endless_or_silent_answer_is_cut_short_and_a_redirect_is_not_followed():
    packed, port = gzip.compress(bytes(10_000_000)), free_port()
    answers = [
        b"200 OK\r\nContent-Length: 9999999999\r\n\r\n" + bytes(2000),
        b"200 OK\r\nContent-Encoding: gzip\r\nContent-Length: %d\r\n\r\n%b" % (len(packed), packed),
        b"200 OK\r\nContent-Length: 3\r\n\r\n12",  # the last digit never comes
        b"302 Found\r\nLocation: /other\r\nConnection: close\r\nContent-Length: 0\r\n\r\n",
        b"200 OK\r\nContent-Length: 3\r\n\r\n123",
    ]

    async def serve(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(ConnectionError):
            if await reader.read(1000) and answers:
                writer.write(b"HTTP/1.1 " + answers.pop(0))
                await reader.read()

    polled = source(port, max_payload=1000, http_timeout=1)
    async with await asyncio.start_server(serve, "127.0.0.1", port), reading(polled) as take:
        assert plain(await take(5)) == ["too_large", "too_large", "no_answer", "no_answer", {"value": 123}]
