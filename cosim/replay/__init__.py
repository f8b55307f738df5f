"""Solving a plan on a list of days, in each milestone year, with either solver."""
