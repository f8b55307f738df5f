"""Readers for the files users bring: text, TOML, tables, weather and DSS scripts."""
