"""Home Assistant's core with only its MQTT integration, run by its own Python: FOLDER MQTT_PORT HTTP_PORT.

It keeps FOLDER/shown.json up to date with its entities, and with the units that its device classes allow.
"""

import asyncio
import json
import logging
import sys
from pathlib import Path

from homeassistant import auth, bootstrap, config_entries, core, core_config, loader
from homeassistant.components.network import util as network
from homeassistant.components.sensor.const import DEVICE_CLASS_STATE_CLASSES, DEVICE_CLASS_UNITS
from homeassistant.helpers import device_registry, entity_registry
from homeassistant.setup import async_setup_component

# It would find its own address by connecting a socket to a public one.
network.async_get_source_ip = lambda target: "127.0.0.1"


def entities(hass):
    for entry in entity_registry.async_get(hass).entities.values():
        if state := hass.states.get(entry.entity_id):
            yield {
                **state.attributes,
                "state": state.state,
                "name": entry.original_name,
                "device": device_registry.async_get(hass).async_get(entry.device_id).name,
                "entity_id": entry.entity_id,
                "precision": entry.options.get("sensor", {}).get("suggested_display_precision"),
            }


def mqtt_entry(port):
    return config_entries.ConfigEntry(
        domain="mqtt",
        data={"broker": "127.0.0.1", "port": port},
        options={},
        title="MQTT",
        source="user",
        version=1,
        minor_version=2,
        unique_id=None,
        discovery_keys={},
        subentries_data=None,
    )


async def main(folder, mqtt_port, http_port):
    hass = core.HomeAssistant(str(folder))
    hass.config.skip_pip = True
    loader.async_setup(hass)
    config = {"http": {"server_host": "127.0.0.1", "server_port": http_port}}  # by default, every interface
    hass.config_entries = config_entries.ConfigEntries(hass, config)
    await bootstrap.async_load_base_functionality(hass)
    await core_config.async_process_ha_core_config(hass, {})
    hass.auth = await auth.auth_manager_from_config(hass, [], [])
    assert await async_setup_component(hass, "http", config)
    if hass.config_entries.async_entries("mqtt"):
        assert await async_setup_component(hass, "mqtt", config)
    else:
        await hass.config_entries.async_add(mqtt_entry(mqtt_port))
    running = asyncio.create_task(hass.async_run())  # until SIGTERM
    classes = {
        name: {"units": list(units), "state_classes": list(DEVICE_CLASS_STATE_CLASSES.get(name, ()))}
        for name, units in DEVICE_CLASS_UNITS.items()
    }
    while not running.done():
        shown = {"entities": list(entities(hass)), "classes": classes, "loaded": list(hass.config.components)}
        (folder / "next.json").write_text(json.dumps(shown))
        (folder / "next.json").replace(folder / "shown.json")
        await asyncio.wait([running], timeout=0.1)


if __name__ == "__main__":
    logging.basicConfig(level=logging.INFO)
    asyncio.run(main(Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3])))
