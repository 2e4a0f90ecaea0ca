"""What the sampler remembers of spans and traces. `decision/` fills it in; `ending/` reads it."""
