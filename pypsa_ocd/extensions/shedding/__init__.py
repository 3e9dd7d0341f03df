"""`day_ahead_shedding`: a schedule that may leave load unserved."""
