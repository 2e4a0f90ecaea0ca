"""Spans as the SDKs for Python and Go print them to a console."""
