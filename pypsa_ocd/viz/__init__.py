"""Checks of a user's network and settings, each naming the culprit."""
