"""Serial ports, TCP and UDP as sources and sinks."""
