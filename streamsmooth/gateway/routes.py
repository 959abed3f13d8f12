"""All the routes of a configuration, and the checks that concern several connectors at once."""

import contextlib
import os
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Mapping

from streamsmooth.connectors.base import Connector
from streamsmooth.connectors.endpoint import Endpoint, Progress
from streamsmooth.errors import UserError
from streamsmooth.gateway.config import Config
from streamsmooth.gateway.options import OPTIONS
from streamsmooth.gateway.route import Route


def checked_routes(
    config: Config, progress: Progress | None = None, running: Mapping[str, Route] | None = None
) -> dict[str, Route]:
    """`running` are the routes from before a reload, whose connections must not lose their names."""
    if config.gateway.state == "":
        raise UserError("state is empty: name a folder")
    routes = {name: route_of(config, name, progress) for name in config.pipelines}
    # Of those that share a named session, one derives its sinks' names from it as if it were alone.
    keepers = [name for name, route in (running or {}).items() if not route.start.suffix]
    for name, route in routes.items():
        keeper = min(sharers(routes, name), key=lambda other: other not in keepers)
        if route.session_key is not None and route.session_key.is_named and name != keeper:
            routes[name] = route_of(config, name, progress, f"-{name}")
    for name, route in routes.items():
        with _blame(config, name):
            route.avoid_feedback(list(routes.values()))
        route.source.sharers = len(sharers(routes, name))
    _refuse_sharing(config, routes)
    _refuse_stray_secrets(config, routes)
    return routes


def route_of(config: Config, name: str, progress: Progress | None = None, suffix: str = "") -> Route:
    with _blame(config, name):
        keeps_state = config.gateway.state is not None
        return Route(config.pipelines[name], keeps_state=keeps_state, progress=progress, suffix=suffix)


def sharers(routes: Mapping[str, Route], name: str) -> list[str]:
    """The pipelines that name the same source as this one, itself among them."""
    return [other for other in routes if other == name or routes[other].shares_source_with(routes[name])]


@contextlib.contextmanager
def _blame(config: Config, name: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        raise UserError(f"{config.where(name)}{error}") from None
    except OSError as error:
        raise UserError(f"{config.where(name)}{error.filename}: {error.strerror}") from None


def _refuse_sharing(config: Config, routes: Mapping[str, Route]) -> None:
    everywhere: Counter[str] = Counter()
    opened: dict[Hashable, object] = {}
    for name, route in routes.items():
        claims = Counter(route.claims())
        for claim, count in claims.items():
            if count > 1:
                raise UserError(f"{config.where(name)}only one sink can {claim}")
        everywhere += claims if sharers(routes, name)[0] == name else claims - Counter(route.source.claims())
        if (shared := route.source.shared) is not None and opened.setdefault(*shared) != shared[1]:
            raise UserError(
                f"{config.where(name)}{route.source_name} is shared with another pipeline, "
                "so its port or connection must have the same options in both"
            )
    for claim, count in everywhere.items():
        if count > 1:
            raise UserError(f"{config.path}: only one pipeline can {claim}")


def _refuse_stray_secrets(config: Config, routes: Mapping[str, Route]) -> None:
    """A secret that is written once must not reach two servers, since it was probably meant for one.

    A password is exempt where there is one sink: it has always served both the source and that sink.
    """
    servers: defaultdict[tuple[str | None, str], set[str]] = defaultdict(set)
    for name, route in routes.items():
        ends: list[tuple[Endpoint, Connector]] = [(route.start, route.source)]
        ends += [(outlet.endpoint, outlet.sink) for outlet in route.outlets]
        for endpoint, connector in ends:
            for key in _shared_secrets(endpoint):
                if connector.server is None or (key == "password" and len(route.outlets) < 2):
                    continue
                is_default = key in config.pipelines[name].inherited and key != "password"
                reached = servers[None if is_default else name, key]
                reached.add(connector.server)
                if len(reached) > 1:
                    raise UserError(
                        f"{config.where(name)}{key} would be sent to both {' and '.join(sorted(reached))}: "
                        "give it only to the one that it is for, in that one's URL or table"
                    )


def _shared_secrets(endpoint: Endpoint) -> Iterator[str]:
    """The secrets that an endpoint takes from its pipeline's settings, or from the environment."""
    for key in endpoint.used_keys:
        if endpoint.has_own(key):
            continue
        if (OPTIONS[key].secret and endpoint.settings.get(key)) or (
            key == "password" and os.environ.get("STREAMSMOOTH_PASSWORD")
        ):
            yield key
