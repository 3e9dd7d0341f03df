"""`requirements`: the least reserve that each zone must hold, bought at a price."""
