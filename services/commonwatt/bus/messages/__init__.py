"""The wire contract. `proto/` is generated from every `Message` in this package."""
