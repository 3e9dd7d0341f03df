"""What a clearing returns: its tables, settlement, verification and files."""
