"""Cases, meter exports and grids in; results and reports out."""
