"""The linear algebra of `newton`: each area's pieces, and the border system that joins them."""
