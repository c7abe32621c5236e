"""The engine's own lists of commands, options, classes and properties. This runs in its process."""

import json
from typing import Any

from netsim.opendss.context import new_engine


class Lists:
    def read(self) -> tuple[list[str], list[str], dict[str, list[tuple[str, bool]]]]:
        """In the engine's order, which decides what an abbreviation means. Each property says if it names a file."""
        engine: Any = new_engine(self)
        engine.Text.Command = "New Circuit.Lists"
        executive, api = engine.Executive, engine._api_util
        schema = json.loads(api.get_string(api.lib_unpatched.DSS_ExtractSchema(api.ctx, False)))
        return (
            [executive.Command(number + 1).lower() for number in range(executive.NumCommands)],
            [executive.Option(number + 1).lower() for number in range(executive.NumOptions)],
            {
                kind["name"].lower(): [
                    (each["name"].lower(), "IsFilename" in each.get("flags", ())) for each in kind["properties"]
                ]
                for kind in schema["classes"]
            },
        )
