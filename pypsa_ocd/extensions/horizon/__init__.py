"""horizon."""
