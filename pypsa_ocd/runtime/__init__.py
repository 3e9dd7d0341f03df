"""The options that shape a market, such as security, risk and losses."""
