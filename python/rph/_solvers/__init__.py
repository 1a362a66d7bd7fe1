"""The methods, and what surrounds them."""
