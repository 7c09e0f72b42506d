"""Checking and converting what users pass in, once, at the door. Internal."""
