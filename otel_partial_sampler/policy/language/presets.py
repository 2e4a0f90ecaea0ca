"""Policies with a one-word name. In `auto,limit=500/s`, the given key overrides the preset's."""

PRESETS = {
    "auto": {
        "each": "30/min",
        "per": "name+caller",
        "limit": "100/s",
        "whole": "2/min",
        "unusual": "2/min",
        "errors": "10/s",
        "keep": "trace",
    },
}
