"""Reading and writing files: tables, EyeLink logs, BIDS. Import from the modules; this one stays light."""
