"""Members, assets, tariffs, slots, money and errors."""
