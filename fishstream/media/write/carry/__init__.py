"""What comes through beside the picture. Start at `account.py`."""
