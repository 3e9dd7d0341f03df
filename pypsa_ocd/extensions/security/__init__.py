"""Keeping the grid secure, by sensitivities and area by area. docs/security.md has the method."""
