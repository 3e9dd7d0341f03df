"""`transmission_losses`: the losses of branches, approximated as PyPSA does."""
