"""The live console and its JSON API."""
