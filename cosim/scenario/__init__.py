"""The scenario schema, and the code that turns a scenario file into a Study."""
