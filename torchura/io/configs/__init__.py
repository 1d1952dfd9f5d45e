"""From YAML to objects: `documents.py` parses, `schema.py` checks, and `build.py` builds."""
