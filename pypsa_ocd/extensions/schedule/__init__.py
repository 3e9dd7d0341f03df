"""The choice among equally cheap solutions, which makes the day-ahead schedule meaningful."""
