"""The contract that all methods share: base classes, channels, spans, files."""
