"""Sparkplug B, the industrial convention for topics and payloads on MQTT."""
