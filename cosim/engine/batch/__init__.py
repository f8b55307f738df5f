"""A power flow that takes many candidates through a day at once. It ranks; OpenDSS reports."""
