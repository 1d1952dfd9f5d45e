"""Older model files, brought to the present format.

A new argument whose default keeps the old behaviour needs nothing here: old files simply do not give it.
"""

from typing import Any

# By the last format that behaved so: for each kind, the arguments that make it behave as it did then.
_AS_UP_TO_FORMAT: dict[int, dict[str, dict[str, Any]]] = {
    1: {f"detector.{kind}": {"shrink_covariance": False} for kind in ("amp", "vamp", "separated")},
    2: {"detector.covariance": {"capped": True}},
}


def migrated(content: dict[str, Any]) -> dict[str, Any]:
    for version, kinds in _AS_UP_TO_FORMAT.items():
        for entry in content["objects"] if content["version"] <= version else ():
            for name, value in kinds.get(entry.get("kind"), {}).items():
                entry["options"]["dict"].append([name, value])
    return content
