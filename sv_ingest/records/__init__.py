"""From files to records: COMTRADE, tables and captures, and which channel is which."""
