"""The auctioneer: one ascending-price auction per feeder."""
