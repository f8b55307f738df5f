"""Loading a user's model, readying it for a study, and describing it as a `Feeder`."""
