"""Older model files, brought to the present format.

A new argument whose default keeps the old behaviour needs nothing here: old files simply do not give it.
"""

from typing import Any

# For each kind, the arguments that make it behave as it did in format 1.
_AS_IN_FORMAT_1 = {f"detector.{kind}": {"shrink_covariance": False} for kind in ("amp", "vamp", "separated")}


def migrated(content: dict[str, Any]) -> dict[str, Any]:
    if content["version"] == 1:
        for entry in content["objects"]:
            for name, value in _AS_IN_FORMAT_1.get(entry.get("kind"), {}).items():
                entry["options"]["dict"].append([name, value])
    return content
