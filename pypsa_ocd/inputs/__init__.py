"""Scenarios, bids, checks and file readers: what turns a user's data into a case."""
