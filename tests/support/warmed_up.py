"""Importing this loads the code and the compiled filters that a forked gateway runs."""

import streamsmooth.cli.run
import streamsmooth.connectors.mqtt.sink
import streamsmooth.connectors.mqtt.source
import streamsmooth.gateway.service
from tests.support.delivery import FILTER

streamsmooth.Pipeline(FILTER).compile()
streamsmooth.Pipeline("moving(4)", dt=1.0).compile()
