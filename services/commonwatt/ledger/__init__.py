"""The ledger service: settles slots and keeps the books."""
