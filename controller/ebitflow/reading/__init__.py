"""Reads what people write: text, YAML and JSON documents, and the fields in them."""
