"""From YAML to objects: `documents.py` parses, `schema.py` checks, and `build.py` builds.

`changes.py` sets the keys of a scenario that is already built.
"""
