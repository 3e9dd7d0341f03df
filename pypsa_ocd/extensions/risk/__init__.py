"""`risk`: weighing the costliest scenarios more, by their conditional value at risk."""
