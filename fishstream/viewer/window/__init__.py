"""The preview in a desktop window."""
