"""The messages of a run with `record=`, against the page that documents them."""

import json
import re
from pathlib import Path

import pytest

PAGE = Path(__file__).parents[1] / "docs" / "messages.md"


def documented_messages(record):
    """Return the messages in a file, once each one's type and fields are found on the page."""
    rows = re.findall(r"^\| (`[\w`, ]+`) \|(.*)$", PAGE.read_text(), re.MULTILINE)
    fields = {
        name: set(re.findall(r"`(\w+)`", text))
        for names, text in rows
        for name in re.findall(r"\w+", names)
    }
    lines = record.read_text().splitlines()
    messages = [json.loads(line, parse_constant=pytest.fail) for line in lines]
    for message in messages:
        assert set(message["fields"]) <= fields[message["type"]], message["type"]
    return messages
