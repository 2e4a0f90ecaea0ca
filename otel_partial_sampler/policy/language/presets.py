"""Policies that go by one word. Any key that is given beside the word takes the preset's place."""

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
