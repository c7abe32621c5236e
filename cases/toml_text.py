"""Parsing TOML, whether it stands in a case file or on the command line."""

import tomllib
from typing import Any

from netsim.errors import InputError


def parse_toml(text: str, source: str) -> dict[str, Any]:
    """Bad syntax raises `tomllib.TOMLDecodeError`, for the caller to explain."""
    try:
        keys = tomllib.loads(text)
        # Dotted keys and hexadecimal numbers pass the parser at any size, and would fail in the first message.
        repr(keys)
    except tomllib.TOMLDecodeError:
        raise
    except (RecursionError, ValueError) as error:
        raise InputError(f"{source}: a value is nested too deeply or has too many digits") from error
    return keys
