"""`[meters]` and `[feeder_head]`: from measurements to what each load follows."""
