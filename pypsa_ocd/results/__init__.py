"""What a clearing returns: tables, settlement, checks, plots, the report and its file."""
