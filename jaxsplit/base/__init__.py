"""What every part shares: types, records, checks, special functions, arrays and noise."""
