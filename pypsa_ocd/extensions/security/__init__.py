"""`security`: surviving the loss of any one branch (N-1). docs/security.md has the method."""
