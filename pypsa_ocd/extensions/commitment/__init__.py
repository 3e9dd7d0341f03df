"""`commitment="integer"`: units that are either on or off."""
