"""A user's package: a filter, a payload format, a source and a sink. It uses only public names."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import streamsmooth as ss


@ss.register("highest")
class Highest(ss.PythonFilter):
    def __init__(self):
        self.level = None

    def update(self, x, t):
        self.level = x if self.level is None else max(x, self.level)
        return self.level


@ss.register("tank")
def read_tank(payload):
    time, millimetres = payload.split(b"|")
    return {"time": int(time), "level": int(millimetres, 16) / 1000, "battery": 3.1}


@ss.register("spool")
class Spool(ss.Source):
    """Each file in a folder is one message, in the order of their names."""

    live = False

    @dataclass
    class Options:
        ending: Annotated[str, "The ending of the files to read."] = ".msg"

    flags = (Options,)

    def __init__(self, endpoint):
        self.folder, self.ending = Path(endpoint.address), endpoint.options.ending
        self.decoder, self.last = endpoint.decoder, ""

    def resume(self, saved):
        self.last = saved.resume_point.decode()

    async def __aiter__(self):
        for path in sorted(self.folder.glob(f"*{self.ending}")):
            if path.name > self.last:
                yield ss.Batch(self.decoder.decode(path.read_bytes()), resume_point=path.name.encode())


@ss.register("say")
class Say(ss.Sink):
    async def write(self, results):
        for output in ss.each_output(results):
            print(f"{output.time:g}", *(f"{name}={value:g}" for name, value in output.values.items()))
