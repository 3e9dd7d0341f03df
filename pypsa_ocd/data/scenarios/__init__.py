"""Scenarios: checking, drawing and reducing them, and aligning them with a network."""
