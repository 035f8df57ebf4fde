"""Access to the reference material that lies beside a development checkout, and not in a user's clone."""

import json
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"

needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the reference material ../shared is absent")


def shared_json(path, default=()):
    """Return the content of a JSON file there, or `default` without it, so that collection succeeds."""
    return json.loads((SHARED / path).read_text()) if SHARED.is_dir() else default
