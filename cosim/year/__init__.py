"""The whole year: replaying a plan on it, planning until a plan holds on it, and its summary."""
