"""Signs of dropped spans that no weight in a row shows. They widen its interval."""
