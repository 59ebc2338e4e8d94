"""Counting the solutions of a Boolean formula (Walter, section 2.2)."""
