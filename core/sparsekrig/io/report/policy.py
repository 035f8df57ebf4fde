"""The content security policy of a report: its own style sheet and pictures, and nothing else."""

import base64
import hashlib
from functools import cache
from importlib.resources import files


@cache
def content_policy() -> str:
    style = files("sparsekrig.io.report").joinpath("page.css").read_text("utf-8")
    digest = base64.b64encode(hashlib.sha256(style.encode()).digest()).decode()
    return (
        f"default-src 'none'; img-src data:; style-src 'sha256-{digest}'; base-uri 'none'; form-action 'none'"
    )
