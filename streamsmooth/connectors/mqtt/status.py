"""The last will behind a status topic, made plainer for a broker that would not take it."""

from streamsmooth.connectors.mqtt.packet_writer import Will
from streamsmooth.connectors.mqtt.session import ClosedAtOnceError, RefusedError

ONLINE, OFFLINE = b"online", b"offline"

_NO_RETAIN, _NO_QOS = 154, 155  # reason codes of CONNACK


class LastWill:
    """`offered` is what the next CONNECT should carry.

    MQTT 5 says what it has against a will. A 3.1.1 broker just hangs up, as one does that is only starting.
    So there the plainer wills are tried in turn, and one is kept if it is the first taken twice running.
    """

    def __init__(self, topic: str) -> None:
        self._wills = [Will(topic, OFFLINE, qos, retain) for retain in (True, False) for qos in (1, 0)]
        self.offered = self._wills[0]
        self._taken_before: Will | None = None
        self._settled = False

    def lost(self, error: Exception, version5: bool) -> bool:
        """Choose the next will after a failed connection, and return whether to try it at once."""
        before = self.offered
        if isinstance(error, RefusedError) and error.code == _NO_RETAIN:
            self.offered = before._replace(retain=False)
        elif isinstance(error, RefusedError) and error.code == _NO_QOS:
            self.offered = before._replace(qos=0)
        elif isinstance(error, _InDoubtError):
            self.offered = self._wills[0]
        elif isinstance(error, ClosedAtOnceError) and not (version5 or self._settled):
            self.offered = self._wills[(self._wills.index(before) + 1) % len(self._wills)]
            return self.offered != self._wills[0]
        return self.offered != before

    def accepted(self, version5: bool) -> None:
        """Raises a ConnectionError if a fuller will deserves another try."""
        if not (version5 or self.offered in (self._wills[0], self._taken_before)):
            self._taken_before = self.offered
            raise _InDoubtError
        self._settled = True


class _InDoubtError(ConnectionError):
    pass
